"""The tokens of both caption styles, and their numbers."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from zoo.core.errors import ZooError, suggest
from zoo.core.text import tokenize
from zoo.tasks.captioning import grammar
from zoo.tasks.captioning.grammar import AND, END, RELATIONS, STYLES, WITH, Token

UNKNOWN = "<unknown>"
MOST_TOKENS = 40
# A word that is used once is mostly a typing error.
_MIN_USES, _MAX_WORDS = 2, 20_000


def common_words(captions: Iterable[str]) -> list[str]:
    counts = Counter(word for caption in captions for word in tokenize(caption))
    return sorted(word for word, count in counts.most_common(_MAX_WORDS) if count >= _MIN_USES)


class Vocabulary:
    """Numbers the fixed tokens, then the natural words, and then one noun for each class.

    Attributes:
        words: All tokens but those nouns.
    """

    def __init__(self, natural: Sequence[str], classes: int) -> None:
        self.words = list(dict.fromkeys([END, UNKNOWN, *map(start_of, STYLES), WITH, AND, *RELATIONS, *natural]))
        self.tokens: list[Token] = [*self.words, *range(classes)]
        self._numbers = {token: number for number, token in enumerate(self.tokens)}
        self._classes, self._natural = classes, self.numbers(natural)

    def numbers(self, tokens: Iterable[Token]) -> list[int]:
        return [self._numbers.get(token, self._numbers[UNKNOWN]) for token in tokens]

    def following(self, style: str, numbers: Sequence[int]) -> list[int]:
        """The numbers of the tokens that may follow these ones, in a caption of this style."""
        room = MOST_TOKENS - len(numbers)
        if style == "relations":
            return self.numbers(grammar.following([self.tokens[number] for number in numbers], self._classes, room))
        words = self._natural if room else []
        return words + self.numbers([END] if numbers else [])


def start_of(style: str) -> str:
    return f"<{style}>"


def parse_relations(caption: str, classes: Sequence[str]) -> list[Token]:
    tokens: list[Token] = []
    nouns = {grammar.as_noun(name): index for index, name in enumerate(classes)}
    for word in [*caption.split(), END]:
        allowed = grammar.following(tokens, len(classes), MOST_TOKENS)
        token = word if word in allowed else nouns.get(word)
        if token is None or token not in allowed:
            hint = suggest(word, grammar.as_text(allowed, classes).split())
            raise ZooError(f"The relation caption {caption!r} cannot have {word!r} where it does. {hint}")
        tokens.append(token)
    return tokens[:-1]


class Lexicon:
    """Maps the nouns of natural captions to classes. A class's name, singular or plural, always counts as one.

    Args:
        nouns: Further nouns, of one or more words, each with its classes. The likeliest class comes first.
    """

    def __init__(self, classes: Sequence[str], nouns: Mapping[str, Sequence[str]]) -> None:
        forms = {form: [name] for name in classes for form in (name + "s", name.removesuffix("s"))}
        self._classes = {
            tuple(tokenize(noun)): known
            for noun, names in (forms | {name: [name] for name in classes} | dict(nouns)).items()
            if (known := [classes.index(name) for name in names if name in classes]) and tokenize(noun)
        }
        self._longest = max(map(len, self._classes), default=1)

    def find(self, words: Sequence[Token]) -> Iterator[tuple[slice, list[int]]]:
        """Yield each noun's slice of `words`, and its classes. Of nouns that start together, the longest wins."""
        start = 0
        while start < len(words):
            stops = range(min(start + self._longest, len(words)), start, -1)
            stop = next((stop for stop in stops if tuple(words[start:stop]) in self._classes), None)
            if stop:
                yield slice(start, stop), self._classes[tuple(map(str, words[start:stop]))]
            start = stop or start + 1
