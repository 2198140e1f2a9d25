"""Made-up scenes of discs, and their boxes in each format."""

import json

import numpy as np
import shapely

from tests.support import UTM, on_map, write_polygons, write_raster

NAMES = ["pond", "red roof"]
_COLORS = np.array([(110, 130, 100), (30, 60, 200), (210, 50, 40)])


def discs(seed=0, size=96):
    """Uint8 H×W×3, its H×W labels, and (x0, y0, x1, y1, label) for the disc in each quarter."""
    random, labels, found = np.random.default_rng(seed), np.zeros((size, size), np.uint8), []
    rows, columns = np.indices(labels.shape) + 0.5
    for number, quarter in enumerate(np.ndindex(2, 2)):
        radius = int(random.integers(size // 9, size // 5))
        x, y = (size // 4 + size // 2 * np.array(quarter) + random.integers(-3, 4, 2)).tolist()
        labels[np.hypot(columns - x, rows - y) < radius] = label = 1 + (number + seed) % 2
        found.append((x - radius, y - radius, x + radius, y + radius, label))
    return (_COLORS[labels] + random.integers(-15, 16, (size, size, 3))).astype(np.uint8), labels, found


def yolo(found, size):
    shares = [(n - 1, np.array([a + c, b + d, 2 * (c - a), 2 * (d - b)]) / size / 2) for a, b, c, d, n in found]
    return "".join(f"{number} {' '.join(f'{share:.6f}' for share in own)}\n" for number, own in shares)


def dota(found, size):
    lines = (f"{a} {b} {c} {b} {c} {d} {a} {d} {NAMES[n - 1]} 0\n" for a, b, c, d, n in found)
    return "imagesource:GoogleEarth\ngsd:0.3\n" + "".join(lines)


def voc(found, size):
    objects = "".join(
        f"<object><name>{NAMES[n - 1]}</name><bndbox><xmin>{a + 1}</xmin><ymin>{b + 1}</ymin>"
        f"<xmax>{c}</xmax><ymax>{d}</ymax></bndbox></object>\n"
        for a, b, c, d, n in found
    )
    return f"<annotation><size><width>{size}</width><height>{size}</height></size>\n{objects}</annotation>"


def coco(by_name, size):
    images = [{"id": name, "file_name": f"{name}.tif", "width": size, "height": size} for name in by_name]
    notes = [
        {"image_id": name, "category_id": 7 * n, "bbox": [a, b, c - a, d - b]}
        for name, found in by_name.items()
        for a, b, c, d, n in found
    ]
    categories = [{"id": 7 * number, "name": name} for number, name in enumerate(NAMES, 1)]
    return json.dumps({"images": images, "annotations": notes, "categories": categories})


def write_boxes(root, kind, by_name, size=96, folder="boxes", encoding="utf-8"):
    """Write the boxes of each image name, in one format."""
    (root / folder).mkdir(parents=True, exist_ok=True)
    if kind == "coco":
        (root / folder / "instances.json").write_text(coco(by_name, size), encoding)
        return
    if kind == "yolo":
        (root / folder / "classes.txt").write_text("\n".join(NAMES), encoding)
    for name, found in by_name.items():
        if kind == "geojson":
            shapes = [on_map(shapely.box(*own[:4])) for own in found]
            fields = {"label": [NAMES[own[4] - 1] for own in found]} if found else {}
            write_polygons(root / folder / f"{name}.geojson", shapes, **fields)
        else:
            text = {"yolo": yolo, "dota": dota, "voc": voc}[kind](found, size)
            (root / folder / f"{name}.{'xml' if kind == 'voc' else 'txt'}").write_text(text, encoding, newline="\r\n")


def write_box_dataset(root, kind="voc", counts=(("train", 6), ("val", 2)), **options):
    """Image n of a split is `discs(n)`."""
    for split, count in counts:
        for number in range(count):
            write_raster(root / split / "images" / f"{number}.tif", discs(number)[0], **UTM)
        write_boxes(root / split, kind, {str(number): discs(number)[2] for number in range(count)}, **options)
    return root
