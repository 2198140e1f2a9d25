"""Scoring a model's captions, and the grounding of their nouns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from zoo.data.datasets.description import DatasetConfig
from zoo.data.datasets.pairs import Pair
from zoo.data.datasets.samples import Sample
from zoo.inference.scenes import ReadOptions, zoom_for
from zoo.metrics.captions import TEXT_COUNTS, meteor, text_counts, text_scores
from zoo.tasks.captioning import grammar
from zoo.tasks.captioning.module import CaptioningSegmenter
from zoo.tasks.captioning.results import TileCaption
from zoo.tasks.captioning.rule import derive_caption, derive_regions
from zoo.tasks.captioning.scenes import DescribeOptions, tile_images
from zoo.utils.errors import ZooError
from zoo.utils.progress import progress
from zoo.utils.text import tokenize

_COUNTS = (
    "tiles",
    "nouns",
    "grounded",
    "uncorrected",
    "true nouns",
    "named",
    "triples",
    "true triples",
    "shared triples",
)


@dataclass(frozen=True)
class RelationScores:
    """Scores against rule-derived captions, in percent but for `nouns_per_caption`.

    Attributes:
        grounded: Nouns whose mask lies more than half on their true class. `uncorrected` is this before the correction.
        nouns_named: The distinct nouns of each rule-derived caption that the model's caption has too.
        triple_precision: The precision of (class, relation, class) triples. `triple_recall` is their recall.
    """

    grounded: float
    uncorrected: float
    nouns_named: float
    nouns_per_caption: float
    triple_precision: float
    triple_recall: float


@dataclass(frozen=True)
class CaptionScores:
    """`natural` has BLEU-1 to 4, ROUGE-L, CIDEr-D and METEOR (None if unavailable), or is empty with no references."""

    tiles: int
    natural: dict[str, float | None]
    relations: RelationScores

    def headline(self) -> dict[str, float]:
        text = {name: round(score, 4) for name, score in self.natural.items() if score is not None and name != "meteor"}
        return text | {name: round(score, 2) for name, score in asdict(self.relations).items()}


def count_captions(
    model: CaptioningSegmenter, samples: Sequence[Sample], description: DatasetConfig
) -> tuple[np.ndarray, float | None]:
    """Return a row of counts for each image, and METEOR, which cannot be summed from counts.

    Relation captions count in each labelled tile, and natural ones in each image that is one tile.
    """
    if set(description.class_names) != set(model.info.classes):
        raise ZooError(f"{description.name}: has other classes than the captions tell of. Name the right description.")
    beams = DescribeOptions().beams
    counts = np.zeros((len(samples), len(_COUNTS) + TEXT_COUNTS))
    written: dict[int, list[str]] = {}
    references = []
    for number, sample in enumerate(progress(samples, desc="Describing", unit="image")):
        with Pair(sample, description) as pair:
            zoom = zoom_for(pair.scene, model.info, ReadOptions(resolution=description.resolution))
            for tile in tile_images(pair.scene, zoom, model.info.tile):
                is_whole = (tile.window.height, tile.window.width) == pair.scene.shape
                styles = [
                    style for style in model.caption_styles if style != "natural" or (is_whole and sample.captions)
                ]
                captions = dict(zip(styles, model.caption_tile(tile, styles, beams), strict=True))
                no_relations = TileCaption(tile.window, "", [], [])
                truth = pair.read(tile.window)[1]
                tally = _count(captions.get("relations", no_relations), truth, description.class_names)
                counts[number, : len(_COUNTS)] += [tally[name] for name in _COUNTS]
                if "natural" in captions:
                    written[number] = captions["natural"].caption.split()
                    references.append(list(map(tokenize, sample.captions)))
    if not counts.any():
        raise ZooError(f"{description.name}: no tile has labels on half of it, as a caption needs. Score other data.")
    counts[list(written), len(_COUNTS) :] = text_counts([*written.values()], references)
    return counts, meteor([*written.values()], references) if written else None


def caption_scores(counts: np.ndarray, has_natural: bool, meteor: float | None) -> CaptionScores:
    """Score any sum of the rows of `count_captions`."""
    tally = dict(zip(_COUNTS, counts.tolist(), strict=False))

    def percent(part: str, whole: str) -> float:
        return 100 * tally[part] / max(tally[whole], 1)

    relations = RelationScores(
        grounded=percent("grounded", "nouns"),
        uncorrected=percent("uncorrected", "nouns"),
        nouns_named=percent("named", "true nouns"),
        nouns_per_caption=percent("nouns", "tiles") / 100,
        triple_precision=percent("shared triples", "triples"),
        triple_recall=percent("shared triples", "true triples"),
    )
    natural = {**text_scores(counts[len(_COUNTS) :]), "meteor": meteor} if has_natural else {}
    return CaptionScores(int(tally["tiles"]), natural, relations)


def _count(tile: TileCaption, truth: np.ndarray, classes: list[str]) -> Counter[str]:
    if not (regions := derive_regions(truth)):
        return Counter()
    tokens = derive_caption(truth, regions).tokens
    nouns = [classes[token] for token in tokens if isinstance(token, int)]
    expected = Counter((nouns[subject], relation, nouns[other]) for subject, relation, other in grammar.triples(tokens))
    predicted = Counter((subject.label, relation, other.label) for subject, relation, other in tile.triples)

    def count_grounded(corrected: bool) -> int:
        hits = (truth[noun.in_tile(corrected)] == classes.index(noun.label) for noun in tile.objects)
        return sum(2 * int(is_right.sum()) > is_right.size for is_right in hits)

    return Counter(
        {
            "tiles": 1,
            "nouns": len(tile.objects),
            "grounded": count_grounded(corrected=True),
            "uncorrected": count_grounded(corrected=False),
            "true nouns": len(set(nouns)),
            "named": len(set(nouns) & {noun.label for noun in tile.objects}),
            "triples": predicted.total(),
            "true triples": expected.total(),
            "shared triples": (predicted & expected).total(),
        }
    )
