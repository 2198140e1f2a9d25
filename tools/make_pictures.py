"""Draw the manual's pictures, all from the demo image, which we may show.

python tools/make_pictures.py [NAME...]     # `annotate` needs Chromium
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import shapely
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import zoo
from zoo.cli.demo import IMAGE, METRES_PER_PIXEL

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "pictures"
WIDTH, HEIGHT = Image.open(IMAGE).size
MAX_SIDE = 1300
DEAD_TREES = [(28, 92, 88, 152), (8, 915, 78, 990), (1148, 622, 1198, 668)]
# For each class of the annotator, strokes from (x, y) to (x, y).
STROKES = {
    "road": [(175, 40, 240, 280), (430, 720, 580, 930)],
    "tree": [(640, 330, 680, 350), (900, 780, 950, 760), (200, 690, 250, 700)],
    "shadow": [(1140, 220, 1190, 290), (820, 250, 850, 300)],
    "grass": [(400, 500, 470, 660), (1020, 420, 1070, 450)],
}


@cache
def prediction() -> Any:
    model: Any = zoo.load("world")
    return model.predict(IMAGE, resolution=METRES_PER_PIXEL)


@cache
def features(name: str) -> Any:
    return zoo.extract(name, IMAGE, resolution=METRES_PER_PIXEL)


def panels(*titles: str) -> Any:
    """Return axes side by side, each showing the image."""
    _, axes = plt.subplots(1, len(titles), figsize=(13, 5), layout="compressed")
    for ax, title in zip(axes, titles, strict=True):
        ax.imshow(Image.open(IMAGE))
        ax.set(title=title, xticks=[], yticks=[], autoscale_on=False)
    return axes


def save(path: Path) -> None:
    plt.setp(plt.gcf().axes, xlabel="", ylabel="")
    plt.savefig(path, dpi=120, bbox_inches="tight")


def overview(path: Path) -> None:
    left, right = panels("zoo predict", "zoo extract: the canopy, and the road's centre line")
    prediction().plot(left)
    features("tree").plot(right, facecolor="none", edgecolor="#FFE100", linewidth=1.8)
    features("road").plot(right, color="#D7301F", linewidth=2.5)
    save(path)


def predict(path: Path) -> None:
    model: Any = zoo.load("world")
    model.predict(IMAGE, preview=path, resolution=METRES_PER_PIXEL)


def extract(path: Path) -> None:
    left, right = panels(str(features("road")), str(features("tree")))
    features("road").plot(left, color="#D7301F", linewidth=2.5)
    features("tree").plot(right, facecolor="#1B6B3566", edgecolor="#FFE100", linewidth=1.5)
    save(path)


def zones(path: Path) -> None:
    cells = [shapely.box(x, y, x + 250, y + 259) for x in range(0, WIDTH, 250) for y in range(0, HEIGHT, 259)]
    grid = geopandas.GeoDataFrame(geometry=cells)
    grid["tree_percent"] = [row["tree_percent"] for row in zoo.stats(prediction(), zones=grid)]
    left, right = panels("A map, and zones", "tree_percent")
    prediction().plot(left, legend=False)
    grid.boundary.plot(ax=left, color="white")
    grid.plot("tree_percent", ax=right, cmap="Greens", edgecolor="white", legend=True)
    save(path)


def find(path: Path) -> None:
    examples = geopandas.GeoDataFrame({"class": "dead tree", "geometry": [shapely.box(*box) for box in DEAD_TREES]})
    found = zoo.find(IMAGE, examples=examples, resolution=METRES_PER_PIXEL)
    left, right = panels("Three examples", str(found))
    examples.boundary.plot(ax=left, color="#D7301F")
    found.plot(right, facecolor="none", edgecolor="#D7301F", linewidth=1.5)
    save(path)


def boxes(path: Path) -> None:
    crowns = [(890, 735, 980, 822), (1035, 655, 1135, 755), (700, 880, 790, 970), (630, 295, 715, 380), *DEAD_TREES]
    mask = zoo.masks_from_boxes(IMAGE, crowns, np.arange(len(crowns)) + 1)
    left, right = panels("Boxes", "Their masks")
    geopandas.GeoSeries([shapely.box(*box).boundary for box in crowns]).plot(ax=left, color="#D7301F")
    right.imshow(np.ma.masked_equal(mask, 0), cmap="autumn", alpha=0.7, interpolation="nearest")
    save(path)


def annotate(path: Path) -> None:
    """Brush some strokes in the browser, and ask for suggestions."""
    command = [sys.executable, "-m", "zoo", "annotate", str(IMAGE), "-o", str(path.parent / "labels"), "--no-browser"]
    with subprocess.Popen([*command, "--classes", ",".join(STROKES)], stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            _draw_and_suggest(server.stdout.readline().split()[-1], path)
        finally:
            server.terminate()


def _draw_and_suggest(url: str, path: Path) -> None:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_viewport_size({"width": 1280, "height": 800})

        def wait() -> None:
            expect(page.locator("body")).to_have_attribute("aria-busy", "false", timeout=120_000)

        page.goto(url)
        wait()
        view: Any = page.locator("#map").bounding_box()
        scale = 0.96 * min(view["width"] / WIDTH, view["height"] / HEIGHT)  # as the page fits an image
        left = view["x"] + (view["width"] - scale * WIDTH) / 2
        top = view["y"] + (view["height"] - scale * HEIGHT) / 2
        page.keyboard.press("r")  # the brush
        for name, strokes in STROKES.items():
            page.locator("#classes .name", has_text=name).last.click()
            for x0, y0, x1, y1 in strokes:
                page.mouse.move(left + scale * x0, top + scale * y0)
                page.mouse.down()
                page.mouse.move(left + scale * x1, top + scale * y1, steps=8)
                page.mouse.up()
                wait()
        page.keyboard.press("s")
        wait()
        page.screenshot(path=path)


PICTURES: dict[str, Callable[[Path], None]] = {
    draw.__name__: draw for draw in (overview, predict, extract, zones, find, boxes, annotate)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", metavar="NAME", nargs="*", default=list(PICTURES), help=", ".join(PICTURES))
    for name in parser.parse_args().names:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "picture.png")
            PICTURES[name](path)
            picture = Image.open(path).convert("RGB")
        picture.thumbnail((MAX_SIDE, MAX_SIDE))
        picture.save(FOLDER / f"{name}.jpg", quality=80, optimize=True)
        print(FOLDER / f"{name}.jpg", flush=True)


if __name__ == "__main__":
    main()
