"""The label store, under random edits and against plain arrays."""

import numpy as np
import pyogrio.raw
import pytest
import shapely
from rasterio import Affine
from scipy import ndimage

from tests.annotate.support import discover_labels, propose
from tests.geo.test_georeference import PLACES as WARPS
from tests.support import UTM, Flood, boxes, on_map, small_model, write_polygons, write_raster
from zoo.annotate import labels
from zoo.annotate.editor import Editor, Request
from zoo.annotate.project import Project
from zoo.inference.predictor import PredictOptions, Predictor
from zoo.utils.errors import ZooError

HEIGHT, WIDTH = 96, 128
ROWS, COLUMNS = np.mgrid[:HEIGHT, :WIDTH] + 0.5
PLACES = {
    "north up": UTM,
    "rotated": UTM | {"transform": Affine(0.26, 0.15, 500_000, 0.15, -0.26, 4_000_000)},
    "control points": WARPS["25 points"],
}


def saved_polygons(tmp_path):
    path = tmp_path / "out" / "labels" / "a.gpkg"
    return shapely.from_wkb(pyogrio.raw.read(path)[2]) if path.exists() else np.empty(0, object)


def shown(editor, colors):
    """The H×W classes that the page's tile shows, with 255 for none."""
    tile = np.asarray(editor.render_tile("labels", 0, 0, 0, 0))[:HEIGHT, :WIDTH]
    is_class = [(tile[..., :3] == list(bytes.fromhex(color[1:]))).all(axis=2) for color in colors]
    return np.where(tile[..., 3], np.argmax(is_class, axis=0), 255)


def random_edit(random):
    action = random.choice(["brush"] * 4 + ["erase", "polygon", "accept", "rest", "take", "undo", "undo", "redo"])
    points = random.uniform(0, (WIDTH, HEIGHT)) + random.normal(0, 15, (random.integers(1, 7), 2)).cumsum(axis=0)
    corner = random.uniform(-20, 70, 2)
    request = {"value": int(random.integers(3)), "radius": random.choice([0.1, 0.6, 1.3, 4, 9])}
    return action, Request(points=points.tolist(), view=(*corner, *corner + 50), **request)


@pytest.mark.parametrize(
    ("seed", "place"),
    [pytest.param(seed, place, marks=[pytest.mark.slow] if seed else []) for seed, place in enumerate(PLACES)],
)
def test_after_any_edits_the_file_is_valid_disjoint_and_what_the_page_shows(seed, place, tmp_path, monkeypatch):
    random = np.random.default_rng(seed)
    discs = shapely.buffer(shapely.points(random.uniform(20, 70, (6, 2))), 14.3)  # they overlap, and cut pixels
    propose(monkeypatch, [(disc, 1 + index % 2, 0.9) for index, disc in enumerate(discs)])
    image = write_raster(tmp_path / "a.tif", boxes(), **PLACES[place])
    with Project(tmp_path / "out", [image], {"roof": "", "pool": ""}) as project:
        editor = Editor(project, Flood(), None, PredictOptions())
        past, future = [np.full((HEIGHT, WIDTH), 255)], []
        for _ in range(60):
            action, request = random_edit(random)
            if action == "accept":
                editor.act("mark", Request(points=[random.choice([(30, 40), (90, 50)]).tolist()]))
            if action == "take":
                editor.act("suggest", Request(view=(0, 0, WIDTH, HEIGHT)))
                request = Request()
            try:
                state = editor.act(action, request)
            except ZooError as error:
                assert "covers nothing" in str(error)
                continue
            if not state["saved"]:
                continue
            now = shown(editor, [label["color"] for label in state["classes"]])
            check_step(action, request, now, past, future)

            polygons = saved_polygons(tmp_path)
            assert shapely.is_valid(polygons).all()
            assert set(shapely.get_type_id(polygons)) <= {shapely.GeometryType.POLYGON}
            first, second = shapely.STRtree(polygons).query(polygons, "intersects")
            assert shapely.touches(polygons[first], polygons[second])[first != second].all()
            areas = [label["share"] * HEIGHT * WIDTH for label in state["classes"]]
            assert areas == pytest.approx([(now == value).sum() for value in range(3)])
            if len(polygons):
                np.testing.assert_array_equal(discover_labels(tmp_path / "out")[1]["a"], now)
    assert len(past) > 15


def check_step(action, request, now, past, future):
    """Compare an edit's result with the H×W classes before it, and keep the history of those."""
    if action == "undo":
        future.append(past.pop())
        np.testing.assert_array_equal(now, past[-1])
        return
    if action == "redo":
        np.testing.assert_array_equal(now, future.pop())
    elif action in ("rest", "take"):
        assert (now == past[-1])[past[-1] != 255].all()
    elif action == "brush":
        line = shapely.LineString(request.points * 2 if len(request.points) == 1 else request.points)
        distance = shapely.distance(line, shapely.points(COLUMNS, ROWS))
        assert (now[distance < request.radius - 1] != request.value).sum() < labels.MIN_AREA  # a speck at the border
        only_slivers = (now != past[-1]) & (distance > request.radius + 2)
        assert not ndimage.binary_erosion(only_slivers, np.ones((4, 4))).any()
    past.append(now)


def test_snapping_in_blocks_takes_the_pixels_whose_centres_are_inside(monkeypatch):
    monkeypatch.setattr(labels, "BLOCK_SIZE", 16)
    random = np.random.default_rng(0)
    for _ in range(10):
        shape = shapely.make_valid(shapely.Polygon(random.uniform(0, HEIGHT, (6, 2))), method="structure")
        snapped, inside = labels.snap_to_pixels(shape), shapely.contains_xy(shape, COLUMNS, ROWS)
        assert snapped.is_valid
        assert snapped.area == inside.sum()
        np.testing.assert_array_equal(shapely.contains_xy(snapped, COLUMNS, ROWS), inside)


def test_a_brush_narrower_than_a_pixel_paints_one_line_that_shows_at_every_level(start, tmp_path):
    page = start(write_raster(tmp_path / "a.tif", boxes(600, 600), **UTM))
    page.act("brush", value=1, points=[[8.1, 8.1], [40.2, 8.2], [70.1, 40.9]], radius=2, step=1 / 32)
    page.act("brush", value=1, points=[[100.9, 8.1]], radius=2, step=1 / 32)
    assert saved_polygons(tmp_path)[1].equals(on_map(shapely.box(100, 8, 101, 9)))
    assert len(saved_polygons(tmp_path)) == 2
    for level in range(3):
        tile = np.asarray(page.server.editor.render_tile("labels", 0, level, 0, 0))
        assert tile[8 >> level, [20 >> level, 100 >> level], 3].all()


def test_a_stroke_joins_the_objects_that_it_mends_and_no_neighbour(start, tmp_path):
    page = start()
    page.label(30, 40, 1)
    page.act("polygon", value=1, points=[[50, 20], [70, 20], [70, 60], [50, 60]])
    page.act("brush", value=1, points=[[15, 18], [30, 18]], radius=4)  # along its edge, from outside
    page.act("brush", value=1, points=[[48, 50], [48, 64]], radius=4)  # and grazing the house next door
    assert pyogrio.raw.read(tmp_path / "out" / "labels" / "a.gpkg")[3][2].tolist() == ["polygon", "clicks"]
    assert saved_polygons(tmp_path)[1].covers(on_map(shapely.MultiPoint([(20, 15), (30, 40), (48, 66)])))
    page.act("brush", value=1, points=[[40, 30], [60, 30]], radius=2)
    assert len(saved_polygons(tmp_path)) == 1


def test_edits_leave_no_slivers_and_spare_small_objects(start, tmp_path):
    page = start()
    page.act("polygon", value=1, points=[[2, 2], [60, 9], [3, 4]])  # its tip would be a row of loose pixels
    page.label(30, 40, 1)
    page.act("erase", points=[[0, 23], [60, 23]], radius=2)  # cuts off the roof's first row
    page.act("polygon", value=2, points=[[51, 30], [54, 30], [54, 34], [51, 34]])
    page.act("erase", points=[[53.5, 0], [53.5, 30.5]], radius=0.1)
    assert (shapely.area(saved_polygons(tmp_path)) / on_map(shapely.box(0, 0, 1, 1)).area)[-2:] == pytest.approx(
        [1400, 11]
    )
    page.act("undo")
    count = len(saved_polygons(tmp_path))
    page.act("rest", view=[9, 40, 70, 50])  # a row of pixels lies left of the roof
    assert (count, len(saved_polygons(tmp_path))) == (3, 4)


def test_the_stray_pixels_of_a_prediction_become_no_polygons(start, tmp_path, monkeypatch):
    predicted = (COLUMNS > 64).astype(np.uint8)
    predicted[10:80:7, 10:50:7] = 1
    monkeypatch.setattr(Predictor, "predict_window", lambda *_: predicted)
    start(mapper=small_model()).act("predict", view=[0, 0, WIDTH, HEIGHT])
    half = on_map(shapely.box(0, 0, 64, HEIGHT)).area
    assert shapely.area(saved_polygons(tmp_path)) == pytest.approx([half, half])


def test_a_polygon_from_a_gis_keeps_its_outline(start, tmp_path):
    with start() as page:
        page.label(30, 40, 1)
    drawn = on_map(shapely.Polygon([(60.25, 3.5), (90.75, 8.125), (70.5, 25.25)]))
    write_polygons(tmp_path / "out/labels/a.gpkg", [drawn], layer="classes", value=[1], Class=["roof"])
    start().act("rest", view=[0, 0, WIDTH, HEIGHT])
    roof, background = saved_polygons(tmp_path)
    assert roof.hausdorff_distance(drawn) < 1e-6
    assert background.is_valid
    assert background.touches(roof)
