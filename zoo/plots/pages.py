"""Reports as HTML pages that need no other file."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 64rem; margin: 2rem auto;
       padding: 0 1rem }
img { max-width: 100% } section, pre { overflow-x: auto } pre { background: #f5f5f5; padding: 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e4e4e4 } th:first-child { text-align: left }
i { display: inline-block; width: .8em; height: .8em; margin-right: .5em; border: 1px solid #777 }
@media print { body { font-size: 11px; margin: 0 } h2 { margin: .6em 0 .2em } img { max-height: 6.5cm }
               * { print-color-adjust: exact } }
"""


def page(title: str, lead: str, sections: Mapping[str, str]) -> str:
    """A whole page. The `title` is plain text. The `lead` paragraph and the body of each section are HTML."""
    lines = [
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style><h1>{escape(title)}</h1>',
        f"<p>{lead}</p>",
        *(f"<section><h2>{heading}</h2>{body}</section>" for heading, body in sections.items()),
        "</html>\n",
    ]
    return "\n".join(lines)


def class_table(headings: Sequence[str], rows: Sequence[str], classes: Sequence[str], colors: Sequence[str]) -> str:
    """A table with one row of cells, already in HTML, for each class."""
    head = "".join(f"<th>{escape(heading)}</th>" for heading in ("", *headings))
    body = "".join(
        f'<tr><th><i style="background:{color}"></i>{escape(name)}</th>{row}</tr>'
        for name, color, row in zip(classes, colors, rows, strict=True)
    )
    return f"<table><tr>{head}</tr>{body}</table>"


def cells(texts: Iterable[str]) -> str:
    return "".join(f"<td>{escape(text)}</td>" for text in texts)


def shaded_cell(text: str, share: float) -> str:
    """A cell that is the bluer, the nearer `share` is to 1."""
    return f'<td style="background:rgba(60,141,219,{0.8 * share:.2f})">{escape(text)}</td>'


def legend(classes: Sequence[str], colors: Sequence[str]) -> str:
    entries = (f'<i style="background:{color}"></i>{escape(name)}' for name, color in zip(classes, colors, strict=True))
    return f"<p>{' &emsp; '.join(entries)} &emsp; Hatched: no label</p>"
