"""The attention LSTM."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

State = tuple[Tensor, Tensor, Tensor]
"""The LSTM's hidden state and cell, and what it last attended to."""


class Memory(NamedTuple):
    """B×N×E `cells` of the feature map, the `keys` by which attention finds them, and a B×E `summary`."""

    cells: Tensor
    keys: Tensor
    summary: Tensor


class Candidate(NamedTuple):
    """A caption's log-probability, its T tokens before the end, and their attention over the N cells."""

    log_chance: float
    tokens: list[int]
    attention: list[Tensor]


class MapReader(nn.Module):
    """Tells each cell of the two maps: its classes, the shares of the classes in its region, and its place."""

    def __init__(self, classes: int, width: int) -> None:
        super().__init__()
        self.cells = nn.Sequential(nn.Linear(3 * classes + 4, width), nn.GELU(), nn.Linear(width, width))
        self.summary = nn.Linear(2 * classes, width)

    def forward(self, objects: Tensor, regions: Tensor) -> tuple[Tensor, Tensor]:
        """B×K×h×w probabilities → B×N×E for the cells, and B×E for the tile."""
        sides = (torch.linspace(-1, 1, side, device=objects.device) for side in objects.shape[2:])
        places = torch.cartesian_prod(*sides).to(objects).expand(len(objects), -1, -1)
        objects, regions = objects.flatten(2).mT, regions.flatten(2).mT
        shares = regions @ (regions.mT @ objects / objects.shape[1])
        areas = torch.stack([shares.sum(dim=2), (shares * objects).sum(dim=2)], dim=2)
        # Roots, so that the small shares which decide whether an object is named stand apart.
        cells = torch.cat([objects, regions, 2 * torch.cat([shares, areas], dim=2).sqrt(), places], dim=2)
        return self.cells(2 * cells), self.summary(2 * torch.cat([objects, regions], dim=2).mean(dim=1).sqrt())


class Captioner(nn.Module):
    """Its tokens are `words` and then one noun for each of `classes`."""

    def __init__(
        self, channels: int, words: int, classes: int, width: int, hidden: int, sees_maps: bool, dropout: float
    ) -> None:
        super().__init__()
        self.read_features, self.read_mean = nn.Linear(channels, width), nn.Linear(channels, width)
        self.read_maps = MapReader(classes, width) if sees_maps else None
        self.keys, self.query = nn.Linear(width, width, bias=False), nn.Linear(hidden, width)
        self.words, self.nouns = nn.Embedding(words, width), nn.Embedding(classes, width)
        self.start, self.lstm = nn.Linear(width, 2 * hidden), nn.LSTMCell(2 * width, hidden)
        self.output, self.dropout = nn.Linear(hidden + width, width), nn.Dropout(dropout)
        self.word_scores, self.noun_scores = nn.Linear(width, words), nn.Linear(width, classes)

    def remember(self, features: Tensor, objects: Tensor, regions: Tensor) -> Memory:
        """From B×C×h×w features, and the B×K×H×W probabilities of both maps."""
        tokens = features.flatten(2).mT
        cells, summary = self.read_features(self.dropout(tokens)), self.read_mean(self.dropout(_normed(tokens.mean(1))))
        if self.read_maps:
            maps = (
                F.adaptive_avg_pool2d(own, (features.shape[2], features.shape[3])).to(cells)
                for own in (objects, regions)
            )
            more_cells, more_summary = self.read_maps(*maps)
            cells, summary = cells + more_cells, summary + more_summary
        cells = _normed(cells)
        return Memory(cells, self.keys(cells) * cells.shape[2] ** -0.5, _normed(summary))

    def forward(self, memory: Memory, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """For B×S×T tokens, S captions an image: the B×S×T×V logits of the next ones, and B×S×T×N log-attention."""
        state, steps = self._first_state(memory, tokens.shape[1]), []
        for embedded in self._embed(tokens).unbind(dim=2):
            state, attention = self._step(memory, embedded, state)
            steps.append((state[0], state[2], attention))
        hidden, attended, attention = (torch.stack(own, dim=2) for own in zip(*steps, strict=True))
        return self._scores(hidden, attended), attention

    def search(
        self, memory: Memory, start: int, following: Callable[[Sequence[int]], list[int]], beams: int
    ) -> list[Candidate]:
        """Beam search for one image. `following` says which tokens may come after those so far; the end is 0."""
        device, state = memory.cells.device, self._first_state(memory, 1)
        live: list[tuple[list[int], list[Tensor]]] = [([], [])]
        totals, finished = torch.zeros(1), list[Candidate]()
        while live:
            last = torch.tensor([[tokens[-1] if tokens else start for tokens, _ in live]], device=device)
            state, attention = self._step(memory, self._embed(last), state)
            chances = self._scores(state[0], state[2])[0].float().log_softmax(dim=1).cpu()
            options = [(beam, token) for beam, (tokens, _) in enumerate(live) for token in following(tokens)]
            allowed = torch.zeros(chances.shape, dtype=torch.bool).numpy()
            allowed[tuple(zip(*options, strict=True))] = True
            scores = (totals[:, None] + chances).masked_fill(~torch.from_numpy(allowed), -torch.inf).flatten()
            best, kept = scores.topk(min(beams - len(finished), len(options))), []
            for total, place in zip(best.values.tolist(), best.indices.tolist(), strict=True):
                beam, token = divmod(place, chances.shape[1])
                tokens, weights = live[beam]
                if token:
                    kept.append((beam, total, ([*tokens, token], [*weights, attention[0, beam]])))
                else:
                    finished.append(Candidate(total, tokens, weights))
            parents, totals = [own[0] for own in kept], torch.tensor([own[1] for own in kept])
            live, state = [own[2] for own in kept], (state[0][:, parents], state[1][:, parents], state[2][:, parents])
        return finished

    def _first_state(self, memory: Memory, captions: int) -> State:
        summary = memory.summary[:, None].expand(-1, captions, -1)
        hidden, cell = self.start(summary).chunk(2, dim=2)
        return hidden.tanh(), cell, summary

    def _embed(self, tokens: Tensor) -> Tensor:
        count = self.words.num_embeddings
        words, nouns = self.words(tokens.clamp(max=count - 1)), self.nouns((tokens - count).clamp(min=0))
        return self.dropout(torch.where(tokens[..., None] < count, words, nouns))

    def _step(self, memory: Memory, embedded: Tensor, state: State) -> tuple[State, Tensor]:
        """All is B×S×…, so that an image's captions share one copy of its cells."""
        inputs = torch.cat([embedded + memory.summary[:, None], state[2]], dim=2)
        flat = self.lstm(inputs.flatten(0, 1), (state[0].flatten(0, 1), state[1].flatten(0, 1)))
        hidden, cell = (own.unflatten(0, inputs.shape[:2]) for own in flat)
        attention = (self.query(hidden) @ memory.keys.mT).log_softmax(dim=2)
        return (hidden, cell, attention.exp() @ memory.cells), attention

    def _scores(self, hidden: Tensor, attended: Tensor) -> Tensor:
        mixed = self.dropout(F.gelu(self.output(torch.cat([hidden, attended], dim=-1))))
        return torch.cat([self.word_scores(mixed), self.noun_scores(mixed)], dim=-1)


def _normed(vectors: Tensor) -> Tensor:
    return F.layer_norm(vectors, vectors.shape[-1:])
