"""Draw the manual's pictures. All imagery in them is the demo image, which we may show.

python tools/make_pictures.py [NAME...]     # `annotate` and `report` need Chromium
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import shapely
from PIL import Image
from playwright.sync_api import Page, expect, sync_playwright

import zoo
from zoo.cli.demo import IMAGE, METRES_PER_PIXEL
from zoo.evaluation.records import REFERENCE_MODEL, RESULTS_FOLDER, read_records
from zoo.viz.reports import draw_score_by_speed

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "pictures"
WIDTH, HEIGHT = Image.open(IMAGE).size
MAX_SIDE = 1300
# The boxes and strokes are model-labelled, and serve only these pictures.
DEAD_TREES = [(28, 92, 88, 152), (8, 915, 78, 990), (1148, 622, 1198, 668)]
LABELLED_CORNER = (700, 600, WIDTH, HEIGHT)
VERGE = (340, 470, 440, 700)  # it has no tree
# fmt: off
CROWNS = [  # all those of that corner
    (735, 603, 797, 670), (798, 600, 852, 652), (855, 600, 900, 650), (915, 605, 955, 665), (803, 652, 834, 680),
    (820, 675, 846, 705), (700, 695, 758, 765), (700, 775, 735, 825), (782, 770, 810, 810), (890, 725, 982, 817),
    (1000, 660, 1076, 727), (1135, 675, 1182, 740), (1185, 710, 1249, 785), (1200, 665, 1245, 705),
    (1033, 747, 1058, 783), (1012, 790, 1075, 855), (1077, 742, 1137, 843), (1155, 797, 1235, 885),
    (1073, 848, 1152, 913), (995, 865, 1078, 958), (1175, 892, 1240, 937), (1218, 940, 1249, 978),
    (1152, 965, 1212, 1035), (1107, 975, 1145, 1025), (790, 835, 862, 918), (858, 910, 932, 982),
    (800, 935, 842, 980), (703, 895, 783, 1000), (803, 985, 858, 1035), (898, 995, 928, 1032), (1150, 627, 1201, 668),
]
# fmt: on
# For each class, strokes from (x, y) to (x, y).
STROKES = {
    "road": [(175, 40, 240, 280), (430, 720, 580, 930)],
    "tree": [(640, 330, 680, 350), (900, 780, 950, 760), (200, 690, 250, 700)],
    "shadow": [(1140, 220, 1190, 290), (820, 250, 850, 300)],
    "grass": [(400, 500, 470, 660), (1020, 420, 1070, 450)],
}
STROKE_COLORS = {"road": "#BDBDBD", "tree": "#1B6B35", "shadow": "#27325E", "grass": "#8FD16A"}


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


@contextmanager
def open_page() -> Iterator[Page]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        yield browser.new_page(viewport={"width": 1280, "height": 800})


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
    crowns = [*CROWNS[9::3], *DEAD_TREES]
    mask = zoo.masks_from_boxes(IMAGE, crowns, np.arange(len(crowns)) + 1)
    left, right = panels("Boxes", "Their masks")
    geopandas.GeoSeries([shapely.box(*box).boundary for box in crowns]).plot(ax=left, color="#D7301F")
    right.imshow(np.ma.masked_equal(mask, 0), cmap="autumn", alpha=0.7, interpolation="nearest")
    save(path)


def assess(path: Path) -> None:
    model: Any = zoo.load("world_fast")
    fast = model.predict(IMAGE, resolution=METRES_PER_PIXEL)
    accuracy: Any = zoo.assess(fast, prediction())
    left, middle, right = panels(
        "The map", "The reference", f"Errors: the accuracy is {accuracy.overall_accuracy:.0f}%"
    )
    fast.plot(left, legend=False)
    prediction().plot(middle, legend=False)
    right.imshow(np.ma.masked_equal(fast.labels != prediction().labels, False), cmap="autumn")
    save(path)


def describe(path: Path) -> None:
    options = ["--resolution", str(METRES_PER_PIXEL), "--style", "relations", "--preview", str(path)]
    subprocess.run([sys.executable, "-m", "zoo", "describe", str(IMAGE), *options], check=True)


def count(path: Path) -> None:
    """Learn from the boxes in one corner, and count the trees of the whole image."""
    data = path.parent / "trees"
    (data / "images").mkdir(parents=True)
    (data / "boxes").mkdir()
    for name, window, crowns in (("corner", LABELLED_CORNER, CROWNS), ("verge", VERGE, [])):
        Image.open(IMAGE).crop(window).save(data / "images" / f"{name}.png")
        np.savetxt(data / "boxes" / f"{name}.txt", np.reshape(crowns, (-1, 4)) - np.tile(window[:2], 2), "%d")
    (data / "dataset.yaml").write_text(f"classes: [background, tree]\nresolution: {METRES_PER_PIXEL}\nsplits: {{}}")
    model = zoo.fit("finetune-objects", data, path.parent / "run", minutes=None, trainer={"max_steps": 100})
    trees = zoo.extract("tree", IMAGE, model=model, resolution=METRES_PER_PIXEL, runtime="torch")
    left, right = panels(f"{len(CROWNS)} boxes", str(trees))
    geopandas.GeoSeries([shapely.box(*box).boundary for box in CROWNS]).plot(ax=left, color="#D7301F", linewidth=1.2)
    trees.plot(right, facecolor="none", edgecolor="#D7301F", linewidth=1.2)
    save(path)


def stroke_labels() -> geopandas.GeoDataFrame:
    lines = [(name, shapely.LineString([line[:2], line[2:]])) for name in STROKES for line in STROKES[name]]
    return geopandas.GeoDataFrame([{"class": name, "geometry": line.buffer(12)} for name, line in lines])


@cache
def finetuned_run() -> tempfile.TemporaryDirectory[str]:
    """Return a folder, which lasts as long as the script, with a `run` on the strokes."""
    folder = tempfile.TemporaryDirectory()
    data = Path(folder.name, "strokes")
    (data / "images").mkdir(parents=True)
    (data / "labels").mkdir()
    shutil.copy(IMAGE, data / "images")
    stroke_labels().to_file(data / "labels" / "demo.gpkg")
    classes = [{"name": name, "display": color} for name, color in STROKE_COLORS.items()]
    description = {"classes": classes, "outside": "unlabelled", "splits": {}}
    (data / "dataset.yaml").write_text(json.dumps(description))
    zoo.fit("finetune", data, Path(folder.name, "run"), minutes=None, trainer={"max_steps": 100})
    return folder


def finetune(path: Path) -> None:
    model: Any = zoo.load(Path(finetuned_run().name, "run"))
    labels = stroke_labels()
    left, right = panels("The labels", "The map, after 100 steps")
    labels.plot(ax=left, color=labels["class"].map(STROKE_COLORS), edgecolor="white")
    model.predict(IMAGE, runtime="torch").plot(right)
    save(path)


def report(path: Path) -> None:
    with open_page() as page:
        page.goto(Path(finetuned_run().name, "run", "report.html").as_uri())
        page.screenshot(path=path)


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
    with open_page() as page:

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


def speed(path: Path) -> None:
    """Plot the shipped segmenters and smp's baselines from their records, on the two benchmarks that most have."""
    records = [
        record
        for record in read_records(RESULTS_FOLDER)
        if record.benchmark.protocol == "segmentation" and (record.shipped or record.name.startswith("smp"))
    ]
    figure, axes = plt.subplots(1, 2, figsize=(13, 5), layout="constrained", sharex=True)
    titles = {"world": "In four unseen places", "dlrsd": "On DLRSD"}
    for ax, (dataset, title) in zip(axes, titles.items(), strict=True):
        points = [
            (record.name, record.throughput, record.scores["miou"])
            for record in records
            if record.benchmark.dataset == dataset and record.throughput
        ]
        draw_score_by_speed(ax, points, "mIoU", REFERENCE_MODEL)
        ax.set_title(title)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=2, frameon=False)
    figure.savefig(path)


DRAWINGS = overview, predict, extract, zones, assess, describe, find, count, finetune, report, boxes, annotate, speed
PICTURES: dict[str, Callable[[Path], None]] = {draw.__name__: draw for draw in DRAWINGS}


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
