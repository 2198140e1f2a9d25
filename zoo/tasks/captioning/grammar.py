"""Section 3.1 of the MSRIN paper: the grammar of relation captions.

In a list of tokens, a noun is its class's index.

caption = clause ("with" clause)*
clause  = noun [relation noun ("and" [relation] noun)*], where no noun repeats
"""

from collections.abc import Iterator, Sequence

STYLES = ("natural", "relations")
RELATIONS = ("next_to", "near", "cross", "surround", "surround_by")
WITH, AND, END = "with", "and", "<end>"
Token = int | str


def following(tokens: Sequence[Token], classes: int, room: int) -> list[Token]:
    """The tokens that may come next, if the caption is to end within `room` more tokens."""
    start = max((position + 1 for position, token in enumerate(tokens) if token == WITH), default=0)
    clause = tokens[start:]
    nouns: list[Token] = [noun for noun in range(classes) if noun not in clause]
    if not clause or clause[-1] in RELATIONS:
        return nouns
    if clause[-1] == AND:
        return [*nouns, *(RELATIONS if room > 1 else ())]
    if room < 2:
        return [END]
    if not nouns:
        return [END, WITH]
    return [END, WITH, *RELATIONS] if len(clause) == 1 else [END, WITH, AND]


def triples(tokens: Sequence[Token]) -> Iterator[tuple[int, str, int]]:
    """Yield each (subject, relation, object). Nouns are given by their order in the caption, from 0."""
    number, subject, relation = 0, 0, ""
    for token in tokens:
        if token == WITH:
            subject, relation = number, ""
        elif isinstance(token, int):
            if relation:
                yield subject, relation, number
            number += 1
        elif token in RELATIONS:
            relation = token


def as_noun(name: str) -> str:
    """A class's name as one word."""
    return "_".join(name.split())


def as_text(tokens: Sequence[Token], classes: Sequence[str]) -> str:
    return " ".join(as_noun(classes[token]) if isinstance(token, int) else token for token in tokens)
