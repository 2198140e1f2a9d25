"""The grammar of relation captions (section 3.1 of the MSRIN paper).

    caption = clause ("with" clause)*
    clause  = noun [relation noun ("and" [relation] noun)*], in which no noun repeats

In a list of tokens, a noun is the index of its class, and any other token is a string.
"""

from collections.abc import Iterator, Sequence

STYLES = ("natural", "relations")
RELATIONS = ("next_to", "near", "cross", "surround", "surround_by")
WITH = "with"
AND = "and"
END = "<end>"
Token = int | str


def next_tokens(tokens: Sequence[Token], num_classes: int, remaining: int) -> list[Token]:
    """Return the tokens that may follow `tokens`, if the caption has to end within `remaining` more."""
    start = max((position + 1 for position, token in enumerate(tokens) if token == WITH), default=0)
    clause = tokens[start:]
    nouns: list[Token] = [noun for noun in range(num_classes) if noun not in clause]
    if not clause or clause[-1] in RELATIONS:
        return nouns
    if clause[-1] == AND:
        return [*nouns, *RELATIONS] if remaining > 1 else nouns
    if remaining < 2:
        return [END]
    if not nouns:
        return [END, WITH]
    if len(clause) == 1:
        return [END, WITH, *RELATIONS]
    return [END, WITH, AND]


def triples(tokens: Sequence[Token]) -> Iterator[tuple[int, str, int]]:
    """Yield each (subject, relation, object). Nouns are given by their order in the caption, from 0."""
    noun = subject = 0
    relation = None
    for token in tokens:
        if token == WITH:
            subject = noun
            relation = None
        elif isinstance(token, int):
            if relation is not None:
                yield subject, relation, noun
            noun += 1
        elif token in RELATIONS:
            relation = token


def to_noun(class_name: str) -> str:
    """Return a class name as one word."""
    return "_".join(class_name.split())


def to_text(tokens: Sequence[Token], classes: Sequence[str]) -> str:
    """Join tokens into a caption."""
    return " ".join(to_noun(classes[token]) if isinstance(token, int) else token for token in tokens)
