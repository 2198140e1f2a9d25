"""Reading YAML and JSON as their authors meant them, and writing YAML and tables."""

import html
import json
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from zoo.core.errors import ZooError, first_line


class _Loader(yaml.SafeLoader):
    """Scalars as in YAML 1.2: `1e-3` is a number; `no`, `2_12` and `007` are text. No key may repeat."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012 (PyYAML's own way to start afresh)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = set()
        for key, _ in node.value:
            if str(key.value) in keys:
                raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
            keys.add(str(key.value))
        return super().construct_mapping(node, deep)


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9]\d*)",
    "float": r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)


def read_text(path: Path) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with or without a byte-order mark."""
    try:
        raw = path.read_bytes()
        return raw.decode(json.detect_encoding(raw))
    except OSError as error:
        raise ZooError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ZooError(f"{path}: line {line} is not Unicode text. Save the file as UTF-8.") from error


def parse_yaml(text: str, source: object) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ZooError(f"{source}: not valid YAML{line} ({error.problem}). Correct that line.") from error
    except yaml.YAMLError as error:
        raise ZooError(f"{source}: not valid YAML ({first_line(error)}). Save it as plain text.") from error


def read_yaml(path: Path) -> dict[str, Any]:
    content = parse_yaml(read_text(path), path)
    if not isinstance(content, dict):
        raise ZooError(f"{path}: holds no settings. Write it as lines of `key: value`.")
    return content


def dump_yaml(content: Any) -> str:
    class Dumper(yaml.SafeDumper):
        # Quote whatever either we or a YAML 1.1 reader would take for something other than text.
        yaml_implicit_resolvers = yaml.SafeDumper.yaml_implicit_resolvers | _Loader.yaml_implicit_resolvers

    return yaml.dump(content, Dumper=Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None)


def as_markdown(words: str) -> str:
    """Escape a user's text, so that Markdown and HTML show it literally."""
    return re.sub(r"[\\`*_\[\]|#~$]", r"\\\g<0>", html.escape(" ".join(words.split()), quote=False))


def table(rows: Sequence[Sequence[str]], align: str) -> str:
    """Format rows as a text table. `align` has a `<` or a `>` for each column."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)).rstrip()
        for row in rows
    )


def tokenize(text: str) -> list[str]:
    """Lower-case words, with no punctuation but hyphens and apostrophes inside one."""
    return re.findall(r"\w+(?:[-']\w+)*", unicodedata.normalize("NFC", text).lower())
