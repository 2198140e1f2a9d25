"""Write docs/api.md from the signatures and docstrings of the public API. A test checks that it is up to date."""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import zoo
from zoo.inference.predictor import Prediction
from zoo.tasks.interactive.selection import Session
from zoo.utils.files import write_text
from zoo.utils.info import ModelInfo

PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"
_METHODS = {
    "ZooModel": ["features"],
    "SemanticSegmenter": ["forward", "predict"],
    "InteractiveSegmenter": ["forward", "session", "encode", "respond"],
    "CaptioningSegmenter": ["describe", "caption_tile"],
    "DenseCRF": ["forward"],
    "Session": ["click", "scribble", "undo", "reset", "mask", "outline"],
}
_INTRODUCTION = "`python tools/api_reference.py` writes this page from the docstrings."


def signature(function: Any) -> str:
    """Its parameters and defaults. The docstring gives the shapes and types."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def as_markdown(docstring: str) -> str:
    """Turn the entries of sections such as `Args:` into lists, and an `Example:` into code."""
    blocks = []
    for block in docstring.split("\n\n"):
        heading, _, body = block.partition("\n")
        if heading in ("Args:", "Attributes:", "Returns:", "Raises:"):
            entries = re.sub(r"^([*\w]+):", r"- `\1`:", textwrap.dedent(body), flags=re.MULTILINE)
            blocks.append(f"**{heading}**\n\n{entries}")
        elif heading == "Example:":
            blocks.append(f"```pycon\n{textwrap.dedent(body)}\n```")
        else:
            blocks.append(block)
    return "\n\n".join(blocks)


def section(title: str, member: Any, level: int, is_called: bool = True) -> list[str]:
    blocks = [f"{'#' * level} {title}"]
    if is_called and not (inspect.isclass(member) and issubclass(member, BaseException)):
        blocks.append(f"`{title}{signature(member)}`")
    blocks.append(as_markdown(inspect.cleandoc(member.__doc__)))
    for name in _METHODS.get(member.__name__, []):
        blocks += section(f"{member.__name__}.{name}", getattr(member, name), level + 1)
    return blocks


def render() -> str:
    blocks = ["# API reference", _INTRODUCTION]
    for name in sorted(set(zoo.__all__) - {"nn"}, key=lambda name: (name[0].isupper(), name)):
        blocks += section(f"zoo.{name}", getattr(zoo, name), 2)
    for name in zoo.nn.__all__:
        blocks += section(f"zoo.nn.{name}", getattr(zoo.nn, name), 2)
    for result in (ModelInfo, Prediction, Session):
        blocks += section(result.__name__, result, 2, is_called=False)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    write_text(PAGE, render())
