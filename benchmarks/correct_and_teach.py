"""Fine-tune on one corrected tile, with and without `retain`, and see what becomes of each class elsewhere.

    python benchmarks/correct_and_teach.py TILE OTHER... [--model world_fast] [--steps 150]

The corrections are model-labelled: they are `world`'s map of the tile. So are the labels of the other tiles.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np

import zoo
from zoo.utils.text import format_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tile", type=Path)
    parser.add_argument("others", type=Path, nargs="+")
    parser.add_argument("--model", default="world_fast")
    parser.add_argument("--steps", type=int, default=150)
    args = parser.parse_args()
    corrector, models = zoo.load("world"), {"before": zoo.load(args.model)}
    with tempfile.TemporaryDirectory() as name:
        data = Path(name, "data")
        (data / "images").mkdir(parents=True)
        shutil.copy(args.tile, data / "images")
        corrector.predict(args.tile, data / "masks" / f"{args.tile.stem}.tif")
        for label, retain in {"without retain": None, "with retain": dict[str, float]()}.items():
            limit = {"max_steps": args.steps, "enable_progress_bar": False}
            models[label] = zoo.fit(
                "finetune", data, Path(name, label), start_from=args.model, trainer=limit, retain=retain
            )

    def classes_of(model: zoo.SemanticSegmenter, images: list[Path]) -> np.ndarray:
        return np.concatenate([np.array(model.info.classes)[model.predict(image).labels.ravel()] for image in images])

    on_tile, elsewhere = classes_of(corrector, [args.tile]), classes_of(corrector, args.others)
    names = corrector.info.classes
    rows = [["", "right on the tile", "right elsewhere", *names]]
    for label, truth in {"labels of the tile": on_tile, "labels elsewhere": elsewhere}.items():
        rows.append([label, "", "", *(f"{np.mean(truth == name):.1%}" for name in names)])
    for label, model in models.items():
        found = classes_of(model, args.others)
        figures = [classes_of(model, [args.tile]) == on_tile, found == elsewhere, *(found == name for name in names)]
        rows.append([label, *(f"{np.mean(figure):.1%}" for figure in figures)])
    print(format_table(rows, "<" + ">" * (len(rows[0]) - 1)))


if __name__ == "__main__":
    main()
