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
from zoo.analysis.extractor import ExtractOptions
from zoo.analysis.regularization import square_polygon
from zoo.evaluation.objects import Site, extract_shapes, get_sites
from zoo.evaluation.segmentation import build_predictor
from zoo.metrics.objects import match_objects
from zoo.utils.text import format_table

Method = Callable[[np.ndarray, float], np.ndarray]
_APART = 1000  # metres between images, which are laid in a row so that each method takes a site in one call


def peer(pixels: float) -> Method:
    def regularise(outlines: np.ndarray, side: float) -> np.ndarray:
        frame = geopandas.GeoDataFrame(geometry=list(outlines), crs="EPSG:3857")
        return regularize_geodataframe(frame, simplify_tolerance=pixels * side, num_cores=1).geometry.to_numpy()

    return regularise


def plain_and_true(model: zoo.SemanticSegmenter, site: Site, root: Path) -> list[np.ndarray]:
    """A site's split buildings, in the steps of their pixels, and its true ones, in metres."""
    predictor, plain, true = (
        build_predictor(model, site.resolution, {}),
        list[shapely.Polygon](),
        list[shapely.Polygon](),
    )
    for number, image in enumerate(site.images(root)):
        (found,) = extract_shapes(predictor, "building", image, [ExtractOptions(shape="pixels")])
        for shapes, kept in ((found, plain), (site.truth(image), true)):
            kept.extend(shapely.transform(shapes, lambda xy, n=number: xy * site.resolution + [n * _APART, 0]))
    return [np.array(plain), np.array(true)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--split", default="test")
    args = parser.parse_args()
    model = zoo.load("world")
    sites = {site: plain_and_true(model, site, args.data) for site in get_sites(args.split) if site.thing == "building"}
    methods: dict[str, Method] = {
        "pixels": lambda outlines, _: outlines,
        "squared": lambda outlines, side: np.array([square_polygon(outline, side) for outline in outlines]),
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
            f1s.append(200 * len(match_objects(drawn, true)) / (len(drawn) + len(true)))
        figures = np.mean(ious), np.mean(f1s), 1000 * seconds / len(corners)
        rows.append((name, f"{np.median(corners):.0f}", *(f"{figure:.1f}" for figure in figures)))
    print(format_table(rows, "<>>>>"))


if __name__ == "__main__":
    main()
