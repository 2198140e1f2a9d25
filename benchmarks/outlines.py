"""Squared outlines beside buildingregulariser's, from the same plain ones: corners, IoU with the truth, and time.

pip install buildingregulariser
python benchmarks/outlines.py --data world [--split test]
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import geopandas
import numpy as np
import shapely
from buildingregulariser import regularize_geodataframe

import zoo
from zoo.analysis.extraction.extractor import ExtractOptions
from zoo.analysis.extraction.regularization import square
from zoo.evaluation.objects import Site, found_shapes, sites_of
from zoo.evaluation.segmentation import predictor_for
from zoo.metrics.objects import matched_outlines
from zoo.utils.text import table

Method = Callable[[np.ndarray, float], np.ndarray]
_APART = 1000  # metres between images, which are laid in a row so that each method takes a site in one call


def peer(pixels: float) -> Method:
    def regularise(outlines: np.ndarray, side: float) -> np.ndarray:
        frame = geopandas.GeoDataFrame(geometry=list(outlines), crs="EPSG:3857")
        return regularize_geodataframe(frame, simplify_tolerance=pixels * side, num_cores=1).geometry.to_numpy()

    return regularise


def plain_and_true(model: zoo.SemanticSegmenter, site: Site, root: Path) -> list[np.ndarray]:
    """A site's split buildings, in the steps of their pixels, and its true ones, in metres."""
    predictor, plain, true = predictor_for(model, site.resolution, {}), list[shapely.Polygon](), list[shapely.Polygon]()
    for number, image in enumerate(site.images(root)):
        (found,) = found_shapes(predictor, "building", image, [ExtractOptions(shape="pixels")])
        for shapes, kept in ((found, plain), (site.truth(image), true)):
            kept.extend(shapely.transform(shapes, lambda xy, n=number: xy * site.resolution + [n * _APART, 0]))
    return [np.array(plain), np.array(true)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--split", default="test")
    args = parser.parse_args()
    model = zoo.load("world")
    sites = {site: plain_and_true(model, site, args.data) for site in sites_of(args.split) if site.thing == "building"}
    methods: dict[str, Method] = {
        "pixels": lambda outlines, _: outlines,
        "squared": lambda outlines, side: np.array([square(outline, side) for outline in outlines]),
        **{f"buildingregulariser, tolerance {pixels} px": peer(pixels) for pixels in (2, 3)},
    }
    rows: list[tuple[str, ...]] = [("outlines", "median corners", "IoU", "F1", "ms each")]
    for name, method in methods.items():
        method(np.array([shapely.Point(0, 0).buffer(9)]), 0.3)  # compiles and imports
        corners, ious, f1s, seconds = [], [], [], 0.0
        for site, (plain, true) in sites.items():
            start = time.perf_counter()
            drawn = method(plain, site.resolution)
            seconds += time.perf_counter() - start
            drawn = shapely.make_valid(drawn)
            corners.extend(shapely.get_num_coordinates(drawn) - 1)
            found, truth = shapely.union_all(drawn), shapely.union_all(true)
            ious.append(100 * found.intersection(truth).area / found.union(truth).area)
            f1s.append(200 * matched_outlines(drawn, true) / (len(drawn) + len(true)))
        figures = np.mean(ious), np.mean(f1s), 1000 * seconds / len(corners)
        rows.append((name, f"{np.median(corners):.0f}", *(f"{figure:.1f}" for figure in figures)))
    print(table(rows, "<>>>>"))


if __name__ == "__main__":
    main()
