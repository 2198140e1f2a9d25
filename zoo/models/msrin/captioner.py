"""The attention LSTM that writes captions, its beam search, and its vocabulary."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from zoo.nn.devices import cpu_fallback
from zoo.tasks.captioning import grammar
from zoo.tasks.captioning.grammar import AND, END, RELATIONS, STYLES, WITH, Token
from zoo.utils.errors import ZooError, suggest_name
from zoo.utils.text import tokenize

UNKNOWN = "<unknown>"
END_ID = 0
MAX_TOKENS = 40
MIN_WORD_COUNT = 2  # a word that occurs once is mostly a typing error
MAX_WORDS = 20_000
MAX_NGRAM_LENGTH = 4


class Memory(NamedTuple):
    """What the LSTM attends to: B×N×E `cells` of the feature map, their attention `keys`, and a B×E `summary`."""

    cells: Tensor
    keys: Tensor
    summary: Tensor


class State(NamedTuple):
    """The LSTM's state for S captions per image, and the `context` that it last attended to. Each is B×S×…."""

    hidden: Tensor
    cell: Tensor
    context: Tensor


class Hypothesis(NamedTuple):
    """A caption in a beam search: its T token ids, without the end, and each token's log-attention over N cells."""

    log_probability: float
    tokens: list[int]
    attention: list[Tensor]


class MapEmbedding(nn.Module):
    """Embeds each cell of the object and region maps: its classes, its region's class fractions, and its position."""

    def __init__(self, num_classes: int, width: int) -> None:
        super().__init__()
        self.cells = nn.Sequential(nn.Linear(3 * num_classes + 4, width), nn.GELU(), nn.Linear(width, width))
        self.summary = nn.Linear(2 * num_classes, width)

    def forward(self, objects: Tensor, regions: Tensor) -> tuple[Tensor, Tensor]:
        """Map two B×K×h×w maps of probabilities to B×N×E embeddings of the cells, and a B×E embedding of the tile."""
        rows, columns = (torch.linspace(-1, 1, side, device=objects.device) for side in objects.shape[2:])
        positions = torch.cartesian_prod(rows, columns).to(objects).expand(len(objects), -1, -1)
        objects = objects.flatten(2).mT
        regions = regions.flatten(2).mT

        # For each cell, the fraction of the tile that each class covers within that cell's region.
        fractions = regions @ (regions.mT @ objects / objects.shape[1])
        region_area = fractions.sum(dim=2, keepdim=True)
        object_area = (fractions * objects).sum(dim=2, keepdim=True)
        # Square roots spread out the small fractions, which decide whether an object is named.
        areas = 2 * torch.cat([fractions, region_area, object_area], dim=2).sqrt()
        cells = torch.cat([objects, regions, areas, positions], dim=2)
        tile_fractions = torch.cat([objects, regions], dim=2).mean(dim=1)
        return self.cells(2 * cells), self.summary(2 * tile_fractions.sqrt())


class Captioner(nn.Module):
    """An LSTM decoder with attention. Its V tokens are `num_words` words, followed by one noun for each class."""

    def __init__(
        self, channels: int, num_words: int, num_classes: int, width: int, hidden: int, sees_maps: bool, dropout: float
    ) -> None:
        super().__init__()
        self.read_features = nn.Linear(channels, width)
        self.read_mean = nn.Linear(channels, width)
        self.read_maps = MapEmbedding(num_classes, width) if sees_maps else None
        self.keys = nn.Linear(width, width, bias=False)
        self.query = nn.Linear(hidden, width)
        self.words = nn.Embedding(num_words, width)
        self.nouns = nn.Embedding(num_classes, width)
        self.start = nn.Linear(width, 2 * hidden)
        self.lstm = nn.LSTMCell(2 * width, hidden)
        self.output = nn.Linear(hidden + width, width)
        self.dropout = nn.Dropout(dropout)
        self.word_scores = nn.Linear(width, num_words)
        self.noun_scores = nn.Linear(width, num_classes)

    def encode(self, features: Tensor, objects: Tensor, regions: Tensor) -> Memory:
        """Build the memory from B×C×h×w features, and the B×K×H×W probabilities of the object and region maps."""
        vectors = features.flatten(2).mT
        cells = self.read_features(self.dropout(vectors))
        summary = self.read_mean(self.dropout(_layer_norm(vectors.mean(dim=1))))
        if self.read_maps is not None:
            grid = features.shape[2], features.shape[3]
            with cpu_fallback(features.device):
                objects = F.adaptive_avg_pool2d(objects, grid).to(cells)
                regions = F.adaptive_avg_pool2d(regions, grid).to(cells)
            map_cells, map_summary = self.read_maps(objects, regions)
            cells = cells + map_cells
            summary = summary + map_summary
        cells = _layer_norm(cells)
        keys = self.keys(cells) * cells.shape[2] ** -0.5
        return Memory(cells, keys, _layer_norm(summary))

    def forward(self, memory: Memory, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """Map B×S×T token ids, S captions per image, to B×S×T×V next-token logits and B×S×T×N log-attention."""
        state = self._initial_state(memory, tokens.shape[1])
        hidden, context, attention = [], [], []
        for embedded in self._embed(tokens).unbind(dim=2):
            state, step_attention = self._step(memory, embedded, state)
            hidden.append(state.hidden)
            context.append(state.context)
            attention.append(step_attention)
        return self._logits(torch.stack(hidden, dim=2), torch.stack(context, dim=2)), torch.stack(attention, dim=2)

    def beam_search(
        self, memory: Memory, start_id: int, next_ids: Callable[[Sequence[int]], list[int]], beams: int
    ) -> list[Hypothesis]:
        """Return up to `beams` captions of one image. `next_ids` gives the tokens that may follow those so far."""
        state = self._initial_state(memory, 1)
        live = [Hypothesis(0.0, [], [])]
        finished: list[Hypothesis] = []
        while live:
            last_ids = [hypothesis.tokens[-1] if hypothesis.tokens else start_id for hypothesis in live]
            embedded = self._embed(torch.tensor([last_ids], device=memory.cells.device))
            state, attention = self._step(memory, embedded, state)
            log_probabilities = self._logits(state.hidden, state.context)[0].float().log_softmax(dim=1).cpu()

            is_allowed = np.zeros(log_probabilities.shape, bool)
            for beam, hypothesis in enumerate(live):
                is_allowed[beam, next_ids(hypothesis.tokens)] = True
            totals = torch.tensor([[hypothesis.log_probability] for hypothesis in live]) + log_probabilities
            totals = totals.masked_fill(~torch.from_numpy(is_allowed), -torch.inf)
            best = totals.flatten().topk(min(beams - len(finished), int(is_allowed.sum())))

            extended, parents = [], []
            for total, flat_index in zip(best.values.tolist(), best.indices.tolist(), strict=True):
                beam, token = divmod(flat_index, totals.shape[1])
                parent = live[beam]
                if token == END_ID:
                    finished.append(parent._replace(log_probability=total))
                else:
                    extended.append(Hypothesis(total, [*parent.tokens, token], [*parent.attention, attention[0, beam]]))
                    parents.append(beam)
            live = extended
            state = State(*(tensor[:, parents] for tensor in state))
        return finished

    def _initial_state(self, memory: Memory, num_captions: int) -> State:
        summary = memory.summary[:, None].expand(-1, num_captions, -1)
        hidden, cell = self.start(summary).chunk(2, dim=2)
        return State(hidden.tanh(), cell, context=summary)

    def _embed(self, tokens: Tensor) -> Tensor:
        num_words = self.words.num_embeddings
        words = self.words(tokens.clamp(max=num_words - 1))
        nouns = self.nouns((tokens - num_words).clamp(min=0))
        return self.dropout(torch.where(tokens[..., None] < num_words, words, nouns))

    def _step(self, memory: Memory, embedded: Tensor, state: State) -> tuple[State, Tensor]:
        """Take one LSTM step. Tensors stay B×S×…, so that an image's S captions share one copy of its memory."""
        inputs = torch.cat([embedded + memory.summary[:, None], state.context], dim=2)
        hidden, cell = self.lstm(inputs.flatten(0, 1), (state.hidden.flatten(0, 1), state.cell.flatten(0, 1)))
        hidden = hidden.unflatten(0, inputs.shape[:2])
        cell = cell.unflatten(0, inputs.shape[:2])
        log_attention = (self.query(hidden) @ memory.keys.mT).log_softmax(dim=2)
        return State(hidden, cell, context=log_attention.exp() @ memory.cells), log_attention

    def _logits(self, hidden: Tensor, context: Tensor) -> Tensor:
        features = self.output(torch.cat([hidden, context], dim=-1))
        features = self.dropout(F.gelu(features))
        return torch.cat([self.word_scores(features), self.noun_scores(features)], dim=-1)


def _layer_norm(vectors: Tensor) -> Tensor:
    return F.layer_norm(vectors, vectors.shape[-1:])


def choose_consensus(hypotheses: Sequence[Hypothesis]) -> Hypothesis:
    """Return the hypothesis with the highest expected n-gram overlap with all (minimum Bayes risk decoding)."""
    ngrams = [_count_ngrams(hypothesis.tokens) for hypothesis in hypotheses]
    overlaps = np.array([[(one & other).total() / (one + other).total() for other in ngrams] for one in ngrams])
    log_probabilities = np.array([hypothesis.log_probability for hypothesis in hypotheses])
    weights = np.exp(log_probabilities - log_probabilities.max())
    return hypotheses[int((overlaps @ weights).argmax())]


def _count_ngrams(tokens: Sequence[int]) -> Counter[tuple[int, ...]]:
    counts: Counter[tuple[int, ...]] = Counter()
    for length in range(1, MAX_NGRAM_LENGTH + 1):
        counts.update(tuple(tokens[start : start + length]) for start in range(len(tokens) - length + 1))
    return counts


class Vocabulary:
    """The ids of all tokens: first the special ones, then the words of natural captions, then a noun for each class.

    Attributes:
        words: All tokens except those nouns.
        tokens: All tokens, by id.
    """

    def __init__(self, natural_words: Sequence[str], num_classes: int) -> None:
        special = [END, UNKNOWN, *(start_token(style) for style in STYLES), WITH, AND, *RELATIONS]
        self.words = list(dict.fromkeys([*special, *natural_words]))
        self.tokens: list[Token] = [*self.words, *range(num_classes)]
        self._num_classes = num_classes
        self._ids = {token: index for index, token in enumerate(self.tokens)}
        self._natural_ids = self.encode(natural_words)

    def encode(self, tokens: Iterable[Token]) -> list[int]:
        return [self._ids.get(token, self._ids[UNKNOWN]) for token in tokens]

    def decode(self, ids: Iterable[int]) -> list[Token]:
        return [self.tokens[index] for index in ids]

    def next_ids(self, style: str, ids: Sequence[int]) -> list[int]:
        """Return the ids of the tokens that may follow `ids` in a caption of this style."""
        remaining = MAX_TOKENS - len(ids)
        if style == "relations":
            return self.encode(grammar.next_tokens(self.decode(ids), self._num_classes, remaining))
        if not remaining:
            return [END_ID]
        return [*self._natural_ids, END_ID] if ids else self._natural_ids


def start_token(style: str) -> str:
    """Return the token that starts a caption of this style."""
    return f"<{style}>"


def common_words(captions: Iterable[str]) -> list[str]:
    """Return the sorted words that are frequent enough for a vocabulary."""
    counts = Counter(word for caption in captions for word in tokenize(caption))
    return sorted(word for word, count in counts.most_common(MAX_WORDS) if count >= MIN_WORD_COUNT)


def parse_relations(caption: str, classes: Sequence[str]) -> list[Token]:
    """Tokenise a relation caption, and check it against the grammar."""
    nouns = {grammar.to_noun(name): index for index, name in enumerate(classes)}
    tokens: list[Token] = []
    for word in [*caption.split(), END]:
        allowed = grammar.next_tokens(tokens, len(classes), MAX_TOKENS)
        token = word if word in allowed else nouns.get(word)
        if token is None or token not in allowed:
            hint = suggest_name(word, grammar.to_text(allowed, classes).split())
            raise ZooError(f"The relation caption {caption!r} cannot have {word!r} where it does. {hint}")
        tokens.append(token)
    return tokens[:-1]


class Lexicon:
    """Maps the nouns of natural captions to classes. A class's own name, singular or plural, is always such a noun.

    Args:
        classes: The model's class names.
        nouns: Further nouns, of one or more words, each with the names of its classes. The likeliest comes first.
    """

    def __init__(self, classes: Sequence[str], nouns: Mapping[str, Sequence[str]]) -> None:
        inflected = {form: [name] for name in classes for form in (name + "s", name.removesuffix("s"))}
        exact = {name: [name] for name in classes}
        self._classes: dict[tuple[Token, ...], list[int]] = {}
        for noun, names in {**inflected, **exact, **nouns}.items():
            words = tuple(tokenize(noun))
            indices = [classes.index(name) for name in names if name in classes]
            if words and indices:
                self._classes[words] = indices
        self._max_words = max(map(len, self._classes), default=1)

    def find(self, words: Sequence[Token]) -> Iterator[tuple[slice, list[int]]]:
        """Yield each noun's slice of `words`, and its classes. Of nouns that start together, the longest wins."""
        start = 0
        while start < len(words):
            stop = min(start + self._max_words, len(words))
            while stop > start and tuple(words[start:stop]) not in self._classes:
                stop -= 1
            if stop > start:
                yield slice(start, stop), self._classes[tuple(words[start:stop])]
            start = max(stop, start + 1)
