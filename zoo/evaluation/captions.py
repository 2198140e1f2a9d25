"""The captions protocol: text metrics of natural captions, and the grounding of the nouns in relation captions."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from zoo.data.config import DatasetConfig
from zoo.data.reader import SampleReader
from zoo.data.samples import Sample
from zoo.inference.resolution import scene_zoom
from zoo.inference.scenes import ReadOptions
from zoo.metrics.captions import count_text, meteor, score_text_counts
from zoo.tasks.captioning import grammar
from zoo.tasks.captioning.module import CaptioningSegmenter
from zoo.tasks.captioning.relations import derive_caption, derive_regions
from zoo.tasks.captioning.results import TileCaption
from zoo.tasks.captioning.scenes import DescribeOptions, iter_tile_images
from zoo.utils.errors import ZooError
from zoo.utils.progress import progress
from zoo.utils.text import tokenize


@dataclass(frozen=True)
class RelationScores:
    """Scores against rule-derived captions, all in percent except `nouns_per_caption`.

    Attributes:
        grounded: The nouns whose mask lies more than half on their true class.
        uncorrected: The same, before the masks are corrected.
        nouns_named: The distinct nouns of each rule-derived caption that the model's caption has too.
        triple_precision: The precision of (class, relation, class) triples.
        triple_recall: Their recall.
    """

    grounded: float
    uncorrected: float
    nouns_named: float
    nouns_per_caption: float
    triple_precision: float
    triple_recall: float


@dataclass(frozen=True)
class CaptionScores:
    """The scores of a captioning model.

    Attributes:
        tiles: The number of tiles whose relation caption was scored.
        natural: BLEU-1 to 4, ROUGE-L, CIDEr-D and METEOR (None if unavailable). Empty if there are no references.

    Examples:
        >>> scores = zoo.evaluate("msrin", "ucm", captions=True)
        >>> cider, grounded = scores.natural["cider"], scores.relations.grounded
    """

    tiles: int
    natural: dict[str, float | None]
    relations: RelationScores

    def headline(self) -> dict[str, float]:
        """Return the scores, rounded, without METEOR."""
        text = {name: round(value, 4) for name, value in self.natural.items() if value is not None and name != "meteor"}
        return text | {name: round(value, 2) for name, value in asdict(self.relations).items()}


class RelationCounts(NamedTuple):
    """The summable statistics behind `RelationScores`."""

    tiles: float = 0
    nouns: float = 0
    grounded: float = 0
    uncorrected: float = 0
    true_nouns: float = 0
    named: float = 0
    triples: float = 0
    true_triples: float = 0
    shared_triples: float = 0


NUM_RELATION_COUNTS = len(RelationCounts._fields)


def evaluate_captions(
    model: CaptioningSegmenter, samples: Sequence[Sample], config: DatasetConfig
) -> tuple[np.ndarray, Callable[[np.ndarray], CaptionScores]]:
    """Caption the samples. Return a row of counts per image, and the function that scores any sum of those rows.

    Relation captions are scored in each labelled tile, and natural captions in each image that is a single tile.
    """
    if set(config.class_names) != set(model.info.classes):
        raise ZooError(f"{config.name}: has other classes than the captions tell of. Name the right description.")
    beams = DescribeOptions().beams
    relation_counts = np.zeros((len(samples), NUM_RELATION_COUNTS))
    natural_captions: dict[int, list[str]] = {}
    for index, sample in enumerate(progress(samples, desc="Describing", unit="image")):
        with SampleReader(sample, config) as pair:
            zoom = scene_zoom(pair.scene, model.info, ReadOptions(resolution=config.resolution))
            for tile in iter_tile_images(pair.scene, zoom, model.info.tile):
                has_references = sample.captions and (tile.window.height, tile.window.width) == pair.scene.shape
                styles = [style for style in model.caption_styles if style != "natural" or has_references]
                captions = dict(zip(styles, model.caption_tile(tile, styles, beams), strict=True))
                relations = captions.get("relations", TileCaption(tile.window, "", [], []))
                _, truth = pair.read(tile.window)
                relation_counts[index] += _count_relations(relations, truth, config.class_names)
                if "natural" in captions:
                    natural_captions[index] = captions["natural"].caption.split()
    if not relation_counts.any():
        raise ZooError(f"{config.name}: no tile has labels on half of it, as a caption needs. Score other data.")

    candidates = list(natural_captions.values())
    references = [[tokenize(caption) for caption in samples[index].captions] for index in natural_captions]
    rows = count_text(candidates, references)
    text_counts = np.zeros((len(samples), rows.shape[1]))
    text_counts[list(natural_captions)] = rows
    # METEOR cannot be summed from counts, so it is computed once for the whole split.
    meteor_score = meteor(candidates, references) if candidates else None
    scorer = partial(_score_captions, has_natural=bool(candidates), meteor_score=meteor_score)
    return np.hstack([relation_counts, text_counts]), scorer


def _count_relations(caption: TileCaption, truth: np.ndarray, classes: list[str]) -> RelationCounts:
    """Compare a tile's relation caption with the one that the rule derives from its h×w labels."""
    regions = derive_regions(truth)
    if not regions:
        return RelationCounts()
    tokens = derive_caption(truth, regions).tokens
    nouns = [classes[token] for token in tokens if isinstance(token, int)]
    expected = Counter((nouns[subject], relation, nouns[other]) for subject, relation, other in grammar.triples(tokens))
    predicted = Counter((subject.label, relation, other.label) for subject, relation, other in caption.triples)

    def count_grounded(corrected: bool) -> int:
        count = 0
        for noun in caption.objects:
            is_correct = truth[noun.tile_mask(corrected)] == classes.index(noun.label)
            count += 2 * int(is_correct.sum()) > is_correct.size
        return count

    return RelationCounts(
        tiles=1,
        nouns=len(caption.objects),
        grounded=count_grounded(corrected=True),
        uncorrected=count_grounded(corrected=False),
        true_nouns=len(set(nouns)),
        named=len(set(nouns) & {noun.label for noun in caption.objects}),
        triples=predicted.total(),
        true_triples=expected.total(),
        shared_triples=(predicted & expected).total(),
    )


def _score_captions(counts: np.ndarray, has_natural: bool, meteor_score: float | None) -> CaptionScores:
    total = RelationCounts(*counts[:NUM_RELATION_COUNTS].tolist())
    relations = RelationScores(
        grounded=100 * total.grounded / max(total.nouns, 1),
        uncorrected=100 * total.uncorrected / max(total.nouns, 1),
        nouns_named=100 * total.named / max(total.true_nouns, 1),
        nouns_per_caption=total.nouns / max(total.tiles, 1),
        triple_precision=100 * total.shared_triples / max(total.triples, 1),
        triple_recall=100 * total.shared_triples / max(total.true_triples, 1),
    )
    natural: dict[str, float | None] = {}
    if has_natural:
        natural = {**score_text_counts(counts[NUM_RELATION_COUNTS:]), "meteor": meteor_score}
    return CaptionScores(int(total.tiles), natural, relations)
