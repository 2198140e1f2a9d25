"""Text in and out: reading JSON, XML, CSV and YAML with errors that name the file, and formatting for display."""

import csv
import html
import io
import json
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import yaml

from zoo.utils.errors import ZooError, first_line

MAX_DEPTH = 64
"""The maximum nesting of YAML, JSON and XML."""
MAX_YAML_VALUES, MAX_YAML_LENGTH = 250_000, 16_000_000
"""The maximum number of keys and values, and of characters, in one YAML file."""
MAX_ALIASED = 1_000_000
"""The maximum number of characters that the aliases of one YAML file expand to."""
MAX_HEADER_ROW = 20
SQUARE_METRES_PER_HECTARE = 10_000

_TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep, which is the limit. Check that it is the right file."
_NOT_JSON_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_CSV_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's #N/A or #REF!
_TITLE_NOISE = re.compile(r"\(.*\)|\[.*\]|[\W_]")  # units and separators
# YAML reads an unquoted #rrggbb as a comment, so a private-use character replaces its # during parsing.
_UNQUOTED_COLOR = re.compile(r"(?<=[:,\[-])( *)#(?=[0-9a-fA-F]{6}[ \t]*(?:[,\]}#\r\n]|\Z))")
_HASH_PLACEHOLDER = "\U0010fffd"
# Narrower than YAML 1.1 or 1.2, whose loaders turn image ids such as 007, 2_12 and 2024-05-01 into numbers and dates.
_YAML_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9]\d*)",
    "float": r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)",
    "merge": r"<<",
}


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ZooError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def read_text(path: Path, errors: str = "strict") -> str:
    """Read a file in UTF-8, UTF-16 or UTF-32. `errors` is as for `bytes.decode`.

    Legacy code pages are rejected: in a short list of class names, a detector guesses them wrong about half the time.
    """
    raw = read_bytes(path)
    try:
        return raw.decode(json.detect_encoding(raw), errors)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ZooError(f"{path}: line {line} is not Unicode text. Save the file as UTF-8.") from error


# JSON and XML


def read_json(path: Path, advice: str = "Export it again.", **options: Any) -> Any:
    return parse_json(read_text(path), path, advice, **options)


def parse_json(text: str, source: object, advice: str = "Export it again.", **options: Any) -> Any:
    """Parse JSON. `advice` ends the error message for invalid text, and `options` go to `json.loads`."""
    if _json_depth(text) > MAX_DEPTH:  # checked first, as the parser recurses
        raise ZooError(f"{source}: {_TOO_DEEP}")
    try:
        return json.loads(text, **options)
    except json.JSONDecodeError as error:
        raise ZooError(f"{source}: is damaged at line {error.lineno} ({error.msg}). {advice}") from error
    except ZooError:  # from a hook in `options`
        raise
    except ValueError as error:  # a number with thousands of digits
        raise ZooError(f"{source}: is damaged ({first_line(error):.80}). {advice}") from error


def _json_depth(text: str) -> int:
    without_escapes = re.sub(rb"\\.", b"", text.encode(errors="replace"))
    brackets_and_quotes = without_escapes.translate(None, _NOT_JSON_STRUCTURE)
    outside_strings = b"".join(brackets_and_quotes.split(b'"')[::2])
    steps = (1 if bracket in b"[{" else -1 for bracket in outside_strings)
    return max(accumulate(steps), default=0)


def read_xml(path: Path) -> Element:
    return parse_xml(read_bytes(path), path)


def parse_xml(raw: bytes, source: object, advice: str = "Export it again, as UTF-8.") -> Element:
    """Parse XML and return its root. Namespaces are dropped from tags, as they differ between a format's versions."""
    from lxml import etree  # torch.hub users may lack it

    # `huge_tree` allows the long coordinate lists of KML.
    options = {"resolve_entities": False, "remove_comments": True, "remove_pis": True, "huge_tree": True}
    try:
        root = etree.fromstring(raw.lstrip(), etree.XMLParser(**options))
    except etree.XMLSyntaxError as error:
        if "Excessive depth" in error.msg:
            raise ZooError(f"{source}: {_TOO_DEEP}") from error
        raise ZooError(f"{source}: is damaged ({error.msg}). {advice}") from error
    dtd = root.getroottree().docinfo.internalDTD
    if dtd is not None and (dtd.entities() or next(root.iter(etree.Entity), None) is not None):
        raise ZooError(f"{source}: declares entities, which are not read. Export it again without them.")
    if root.find("/".join("*" * MAX_DEPTH)) is not None:
        raise ZooError(f"{source}: {_TOO_DEEP}")
    for element in root.iter():
        element.tag = etree.QName(element).localname
    return root


# CSV


def read_csv_rows(path: Path) -> dict[int, list[str]]:
    """Read a CSV file as line number → stripped cells, without empty rows and # comments."""
    text = read_text(path).rstrip("\x1a")  # DOS's end-of-file mark
    # csv.Sniffer gives up on a title line or a short row. Lines are counted, and not characters, as decimal commas can
    # outnumber the semicolons between them.
    first_lines = text[:10_000].splitlines()
    delimiter = max("\t;|,", key=lambda candidate: sum(candidate in line for line in first_lines))
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ZooError(f"{path}: is damaged at line {reader.line_num} ({error}). Export it again.") from error
    return {number: cells for number, cells in rows if any(cells) and not _CSV_COMMENT.match(cells[0])}


def find_columns(
    rows: dict[int, list[str]], aliases: Mapping[str, Sequence[str]], is_header: Callable[[Collection[str]], object]
) -> tuple[dict[str, str], dict[int, dict[str, str]]]:
    """Find the header among the first rows of a table, and read the rows under it.

    Args:
        aliases: Column key → the titles that it may have, best first, in lower case and without units or separators.
        is_header: Tells from the keys that a row has titles for whether that row is the header.

    Returns:
        Key → title as written, and line number → key → cell. Both are empty if there is no header.
    """
    for header_line, titles in list(rows.items())[:MAX_HEADER_ROW]:
        columns = _match_titles(titles, aliases)
        if not is_header(columns):
            continue
        records = {}
        for number, cells in rows.items():
            if number > header_line and cells != titles:  # concatenated files repeat the header
                records[number] = {key: cells[index] if index < len(cells) else "" for key, index in columns.items()}
        return {key: titles[index] for key, index in columns.items()}, records
    return {}, {}


def _match_titles(titles: list[str], aliases: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """Return key → column index. A column goes to the first key that matches it."""
    unused: dict[str, int] = {}
    for index, title in enumerate(titles):
        unused.setdefault(_TITLE_NOISE.sub("", title.lower()), index)
    columns = {}
    for key, names in aliases.items():
        matches = [name for name in names if name in unused]
        if matches:
            columns[key] = unused.pop(matches[0])
    return columns


# YAML


def read_yaml(path: Path) -> dict[str, Any]:
    """Read a YAML file whose top level is a mapping."""
    content = parse_yaml(read_text(path), path)
    if not isinstance(content, dict):
        raise ZooError(f"{path}: holds no settings. Write it as lines of `key: value`.")
    return content


def parse_yaml(text: str, source: object) -> Any:
    """Parse YAML. `1e-3` is a number; `no`, `007`, `2_12` and an unquoted `#rrggbb` are strings; no key may repeat."""
    text = _UNQUOTED_COLOR.sub(rf"\1{_HASH_PLACEHOLDER}", text)
    try:
        _check_yaml_limits(text, source)
        return yaml.load(text, _Loader)
    except ZooError:
        raise
    except yaml.MarkedYAMLError as error:
        if "nesting depth" in str(error.problem):  # libyaml reads ahead, and may reach its own limit first
            raise ZooError(f"{source}: {_TOO_DEEP}") from error
        line = f" at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ZooError(f"{source}: not valid YAML{line} ({error.problem}). Correct that line.") from error
    except (yaml.YAMLError, ValueError) as error:
        raise ZooError(f"{source}: not valid YAML ({first_line(error):.120}). Save it as plain text.") from error


def dump_yaml(content: Any) -> str:
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None)


class _Loader(yaml.CSafeLoader):
    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012 (PyYAML's way to drop the inherited ones)

    def construct_scalar(self, node: Any) -> str:
        return str(super().construct_scalar(node)).replace(_HASH_PLACEHOLDER, "#")

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


for _tag, _pattern in _YAML_SCALARS.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)


class _Dumper(yaml.SafeDumper):
    """Quotes every string that `_Loader` or a YAML 1.1 loader would read as another type."""

    yaml_implicit_resolvers = yaml.SafeDumper.yaml_implicit_resolvers | _Loader.yaml_implicit_resolvers


@dataclass
class _Node:
    """The size in characters and the depth of a YAML node, with its aliases expanded."""

    anchor: str | None = None
    size: int = 0
    depth: int = 0


def _check_yaml_limits(text: str, source: object) -> None:
    """Walk the parser's events, so that a file over a limit is rejected before any object is built."""
    anchors: dict[str | None, _Node] = {}
    stack = [_Node()]  # the document, then each open collection
    values = aliased = 0
    for event in yaml.parse(text, _Loader):
        node = _Node()  # the node that this event completes, if any
        if isinstance(event, yaml.CollectionStartEvent):
            stack.append(_Node(event.anchor, size=1, depth=1))
        elif isinstance(event, yaml.CollectionEndEvent):
            node = stack.pop()
        elif isinstance(event, yaml.ScalarEvent):
            node = _Node(event.anchor, size=len(event.value) + 1)
        elif isinstance(event, yaml.AliasEvent):
            if any(parent.anchor == event.anchor for parent in stack):
                raise ZooError(f"{source}: has an alias inside its own anchor. Write the value out.")
            node = anchors.get(event.anchor, node)
            aliased += node.size
        anchors[node.anchor] = node
        stack[-1].size += node.size
        stack[-1].depth = max(stack[-1].depth, node.depth + 1)
        values += isinstance(event, yaml.NodeEvent)

        if len(stack) - 1 + node.depth > MAX_DEPTH:
            raise ZooError(f"{source}: {_TOO_DEEP}")
        if aliased > MAX_ALIASED:
            limit = f"{MAX_ALIASED:,} characters"
            raise ZooError(f"{source}: has aliases that stand for over {limit}, the limit. Use fewer.")
        if values > MAX_YAML_VALUES or len(text) > MAX_YAML_LENGTH:
            limit = f"{MAX_YAML_VALUES:,} values or {MAX_YAML_LENGTH:,} characters"
            raise ZooError(f"{source}: holds over {limit}, the limit. Write a long list of ids as globs.")


# Words, tables and units


def tokenize(text: str) -> list[str]:
    """Split a caption into lower-case words. Hyphens and apostrophes are kept inside a word."""
    return re.findall(r"\w+(?:[-']\w+)*", unicodedata.normalize("NFC", text).lower())


def escape_markdown(text: str) -> str:
    """Escape a user's text and put it on one line, so that Markdown and HTML show it literally."""
    escaped = html.escape(" ".join(text.split()), quote=False)
    return re.sub(r"[\\`*_\[\]|#~$]", r"\\\g<0>", escaped)


def format_table(rows: Sequence[Sequence[str]], align: str) -> str:
    """Format rows as a text table. `align` has a `<` or a `>` for each column."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def area_unit(largest: float, in_metres: bool = True) -> tuple[str, float]:
    """Return the unit for areas up to `largest`, and its size. Areas are in square metres, or else in pixels."""
    if not in_metres:
        return "px", 1
    if largest < 10 * SQUARE_METRES_PER_HECTARE:
        return "m²", 1
    return "ha", SQUARE_METRES_PER_HECTARE


def format_area(area: float, in_metres: bool = True) -> str:
    """Format an area in square metres, or else in pixels, with its unit."""
    unit, size = area_unit(area, in_metres)
    decimals = 1 if in_metres else 0
    return f"{area / size:,.{decimals}f} {unit}"


def format_length(length: float, in_metres: bool = True) -> str:
    """Format a length in metres, or else in pixels, with its unit."""
    if not in_metres:
        return f"{length:,.0f} px"
    return f"{length:,.0f} m" if length < 10_000 else f"{length / 1000:,.1f} km"
