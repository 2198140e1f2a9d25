"""One made-up scene of two objects, and its labels in each format."""

import json

import numpy as np
import shapely

from tests.support import UTM, patches, write_raster

HEIGHT, WIDTH = 48, 64
X, Y = np.meshgrid(np.arange(WIDTH) + 0.5, np.arange(HEIGHT) + 0.5)
SHAPES = {
    "pool": shapely.Polygon([(30, 44), (61, 44), (61, 22)]),
    "red roof": shapely.Polygon([(4, 4), (36, 4), (36, 12), (12, 12), (12, 40), (4, 40)]),
}
CLASSES = ["background", *SHAPES]


def inside(shape):
    return shapely.contains_xy(shape, X, Y)


TRUTH = np.uint8(inside(SHAPES["pool"]) + 2 * inside(SHAPES["red roof"]))


def points(shape):
    return np.array(shape.exterior.coords[:-1])


def write_image(path, **profile):
    return write_raster(path, patches(HEIGHT, WIDTH)[0], **profile or UTM)


def write(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text if isinstance(text, str) else json.dumps(text, indent=1), encoding, newline="\r\n")
    return path


def runs(mask):
    """The lengths of the runs along a mask's rows, starting with one that is off."""
    changes = np.flatnonzero(np.diff(np.r_[0, mask.ravel().astype(int)]))
    return np.diff(np.r_[0, changes, mask.size]).tolist()


def coco(names, segment=lambda shape: [points(shape).ravel().tolist()], **extra):
    images = [{"id": name, "file_name": f"{name}.tif", "width": WIDTH, "height": HEIGHT} for name in names]
    annotations = [
        {"image_id": name, "category_id": 7 * number, "bbox": [x0, y0, x1 - x0, y1 - y0], **extra}
        | {"segmentation": segment(shape)}
        for name in names
        for number, shape in enumerate(SHAPES.values())
        for x0, y0, x1, y1 in [shape.bounds]
    ]
    categories = [{"id": 7 * number, "name": name} for number, name in enumerate(SHAPES)]
    return {"images": images, "annotations": annotations, "categories": categories}


def yolo():
    shares = [(points(shape) / (WIDTH, HEIGHT)).ravel() for shape in SHAPES.values()]
    return "".join(f"{number} {' '.join(f'{share:.6f}' for share in row)}\n" for number, row in enumerate(shares))


def labelme(*more):
    shapes = [{"label": name, "points": points(shape).tolist()} for name, shape in SHAPES.items()]
    return {"shapes": [*shapes, *more], "imagePath": "a.tif", "imageWidth": WIDTH, "imageHeight": HEIGHT}


def cvat(names, more=""):
    polygons = "".join(
        f'<polygon label="{name}" points="{";".join(f"{x},{y}" for x, y in points(shape))}"/>\n'
        for name, shape in SHAPES.items()
    )
    size = f'width="{WIDTH}" height="{HEIGHT}"'
    images = "".join(f'<image name="{name}.tif" {size}>\n{polygons}{more}</image>\n' for name in names)
    return f"<annotations><version>1.1</version>\n{images}</annotations>"
