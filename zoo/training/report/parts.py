"""What a task adds to a report."""

from typing import NamedTuple


class Findings(NamedTuple):
    """The scores in a phrase, and sections by their headings. All is HTML."""

    headline: str
    sections: dict[str, str]
