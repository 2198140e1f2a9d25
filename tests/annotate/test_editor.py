import io
import shutil

import numpy as np
import pyogrio.raw
import pytest
import rasterio.shutil
import shapely
from PIL import Image
from rasterio import Affine
from rasterio.control import GroundControlPoint

import zoo
from tests.annotate.support import discover_labels
from tests.support import (
    STORED,
    UTM,
    Flood,
    boxes,
    on_map,
    patches,
    write_picture,
    write_polygons,
    write_raster,
)
from tests.vector_support import TYPED, read_typed, write_typed
from zoo.annotate.editor import Request
from zoo.annotate.labels import remove_specks

ALL = [0, 0, 128, 96]
ONE_STEP = {"trainer.max_steps": 1, "data.crop_size": 64, "data.batch_size": 2}


def expected(red=255, blue=255, rest=255):
    return np.select([boxes()[..., 0] == 220, boxes()[..., 2] == 220], [red, blue], rest)


def stored(tmp_path, name="a"):
    return discover_labels(tmp_path / "out")[1][name]


def test_the_folder_is_a_dataset_after_each_step(start, tmp_path):
    page = start()
    assert page.label(30, 40, 1)["saved"]
    assert (stored(tmp_path) == expected(1)).all()
    page.label(90, 50, 2)
    page.act("rest", view=[-50, -50, 900, 900])
    assert (stored(tmp_path) == expected(1, 2, 0)).all()
    page.label(30, 40, 2)
    page.act("erase", points=[[90, 50]])
    assert (stored(tmp_path) == expected(2, 255, 0)).all()
    for earlier in (expected(2, 2, 0), expected(1, 2, 0), expected(1, 2)):
        page.act("undo")
        assert (stored(tmp_path) == earlier).all()

    meta, _, shapes, (names, _, sources) = pyogrio.raw.read(tmp_path / "out" / "labels" / "a.gpkg")
    assert (meta["crs"], list(names), set(sources)) == (UTM["crs"], ["roof", "pool"], {"clicks"})
    assert shapely.from_wkb(shapes[0]).hausdorff_distance(on_map(shapely.box(10, 20, 50, 60))) < 1e-6


def test_finetune_takes_the_folder_as_it_is(start, run, tmp_path):
    page = start()
    for image in (0, 1):
        page.label(30, 40, 1, image)
        page.label(90, 50, 2, image)
    model = zoo.fit("finetune", tmp_path / "out", tmp_path / "run", start_from=run, **ONE_STEP)
    assert model.info.classes == ["background", "roof", "pool"]


PLACES = {
    "rotated": {"crs": UTM["crs"], "transform": UTM["transform"] * Affine.rotation(31)},
    "degrees": {"crs": "EPSG:4326", "transform": Affine(3e-6, 0, -117.2, 0, -3e-6, 33.1)},
    "none": {},
    "control points": {
        "crs": UTM["crs"],
        "gcps": [GroundControlPoint(y, x, 5e5 + x, 4e6 - y) for x, y in ((0, 0), (99, 0), (0, 99))],
    },
}


@pytest.mark.parametrize("place", PLACES)
def test_work_carries_on_in_a_later_run(place, start, tmp_path):
    image = write_raster(tmp_path / "a.tif", boxes(), **PLACES[place])
    with start(image) as page:
        page.label(30, 40, 1)
    state = start(image, classes=()).act("rest", view=ALL)
    assert [own["share"] * 96 * 128 for own in state["classes"]] == pytest.approx([96 * 128 - 1600, 1600, 0])
    assert (stored(tmp_path) == expected(1, 0, 0)).all()


@pytest.mark.parametrize("name", ["a.vrt", "a.png"])
def test_an_image_brings_along_what_it_needs(name, start, images, tmp_path):
    if name == "a.vrt":
        rasterio.shutil.copy(images / "a.tif", images / name, driver="VRT")
    else:
        write_picture(images / name, boxes()).with_suffix(".pgw").write_text("2\n0\n0\n-2\n1001\n4999\n")
    start(images / name).label(30, 40, 1)
    assert (stored(tmp_path) == expected(1)).all()


def test_the_eraser_rubs_out_along_a_line(start, tmp_path):
    page = start()
    page.label(30, 40, 1)
    page.act("erase", points=[[0, 40], [60, 40]], step=0.5)
    assert np.flatnonzero(stored(tmp_path)[20:60, 30] == 255).tolist() == list(range(15, 25))


def test_a_prediction_fills_only_what_has_no_label(start, run, tmp_path):
    mapper, image = zoo.load(run), write_raster(tmp_path / "a.tif", patches()[0], **UTM)
    page = start(image, classes=(), mapper=mapper)
    page.act("rest", view=[0, 0, 64, 10])
    page.act("predict", view=ALL)
    assert not stored(tmp_path)[:10].any()
    assert (stored(tmp_path)[10:] == mapper.predict(image).labels[10:] + 1).mean() > 0.99  # all but specks


def test_a_new_name_reaches_every_file(start, tmp_path):
    page = start()
    page.label(30, 40, 1, image=1)
    page.act("set_class", value=1, name="no: 2", color="#102030")
    assert "already" in page.act("set_class", 400, name="pool")["error"]
    assert zoo.DataModule(tmp_path / "out").classes == ["background", "no: 2", "pool"]
    assert pyogrio.raw.read(tmp_path / "out" / "labels" / "b & é.gpkg")[3][0].tolist() == ["no: 2"]


def test_a_failed_save_loses_nothing(start, tmp_path, monkeypatch):
    page = start()
    page.label(30, 40, 1)
    page.act("mark", points=[[90, 50]])
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", lambda _: open("/", "w"))  # noqa: PTH123, SIM115
        assert "a.gpkg: cannot write here" in page.act("accept", 400, value=2)["error"]
    assert (stored(tmp_path) == expected(1)).all()
    page.act("accept", value=2)
    assert (stored(tmp_path) == expected(1, 2)).all()


def test_tiles_show_a_huge_image_from_afar_and_close_up(start, tmp_path):
    profile = {"height": 20_000, "width": 20_000, "count": 3, "dtype": "uint8", "tiled": True, "sparse_ok": True}
    with rasterio.open(tmp_path / "huge.tif", "w", **profile, **UTM) as huge:
        huge.write(boxes().transpose(2, 0, 1), window=((19_200, 19_296), (10_240, 10_368)))
    page = start(tmp_path / "huge.tif")
    assert page.label(10_270, 19_240, 1)["top"] == 7

    def tile(route):
        return np.asarray(Image.open(io.BytesIO(page.ask(f"{route}.png")[1])))

    assert (tile("image/0/0/40/75")[:96, :128, :3] == boxes()).all()
    assert ((tile("labels/0/0/40/75")[:96, :128, 3] > 0) == (expected(1) == 1)).all()
    assert tile("image/0/4/2/4")[178, 129].tolist() == [220, 40, 40, 255]
    assert tile("image/0/4/2/4")[227, 129, 3] == 0  # beyond the last row


def test_it_keeps_out_of_other_work(start, images, tmp_path):
    with start() as page:
        page.label(30, 40, 1)
        with pytest.raises(zoo.ZooError, match="open in another"):
            start()
    with pytest.raises(zoo.ZooError, match="another image of this name"):
        start(write_raster(tmp_path / "a.tif", patches()[0]))
    (tmp_path / "out" / "dataset.yaml").write_text("classes: [x, y]")
    with pytest.raises(zoo.ZooError, match="did not make"):
        start()
    write_picture(images / "A.png", boxes())
    with pytest.raises(zoo.ZooError, match="share one file"):
        start()


def test_stored_annotations_open_whole(start, tmp_path):
    folder = shutil.copytree(STORED / "annotations_1", tmp_path / "out")
    start(folder / "images", classes=()).label(90, 50, 2)
    assert (stored(tmp_path) == expected(1, 2, 0)).all()


def test_attributes_from_a_gis_stay_with_their_polygons(start, tmp_path):
    with start() as page:
        page.label(30, 40, 1)
    path, squares = tmp_path / "out/labels/a.gpkg", [on_map(shapely.box(x, 0, x + 20, 20)) for x in (0, 30, 60)]
    own = {"fid": [30, 10, 20], "class": ["roof"] * 3, "value": [1] * 3, "source": ["brush"] * 3}
    write_typed(path, squares, **own)
    with start() as page:
        page.act("erase", points=[[10, -5], [10, 25]], radius=2)  # splits the first
        page.act("brush", points=[[70, 18], [70, 40]], radius=2, value=1)  # mends the third
    before, after = read_typed(write_typed(tmp_path / "before.gpkg", squares, **own)), read_typed(path)
    assert after.select(TYPED).schema == before.select(TYPED).schema
    first, second, third = (row for fid in (30, 10, 20) for row in before.to_pylist() if row["fid"] == fid)
    assert after.to_pylist() == [second, third, first, first | {"fid": 31}]


def test_a_class_that_was_changed_without_its_value_is_refused(start, tmp_path):
    with start() as page:
        page.label(30, 40, 1)
    write_polygons(
        tmp_path / "out/labels/a.gpkg", [on_map(shapely.box(0, 0, 9, 9))], layer="classes", value=[1], Class=["Pool"]
    )
    with pytest.raises(zoo.ZooError, match=r"a\.gpkg: a polygon of the class 'Pool' has the value '1'"):
        start()


def test_undo_after_clear_brings_the_selection_back_and_redo_goes_forth(start, tmp_path):
    page = start()
    page.label(30, 40, 1)
    outline = page.act("mark", points=[[90, 50]])["outline"]
    page.act("clear")
    state = page.act("undo")
    assert (state["outline"], state["message"], state["saved"]) == (outline, "Undid clearing the selection", False)
    assert page.act("undo")["message"] == "Undid a click"
    state = page.act("undo")
    assert (state["message"], state["labelled"], state["undoable"]) == ("Undid accepting one roof", False, False)
    assert not (tmp_path / "out" / "labels" / "a.gpkg").exists()  # so it has no tick, and does not train
    assert page.act("redo")["message"] == "Redid accepting one roof"
    assert (stored(tmp_path) == expected(1)).all()
    assert not page.label(90, 50, 2)["redoable"]


def test_each_tab_has_its_own_selection_and_keeps_it(start, images, tmp_path):
    for name in "cdefg":
        write_picture(images / f"{name}.png", boxes())
    page = start()
    outline = page.act("mark", points=[[30, 40]], tab="one")["outline"]
    assert "nothing to accept" in page.act("accept", 400, value=1, tab="two")["error"]
    page.act("mark", points=[[90, 50]], tab="two")
    for image in range(1, 7):
        page.act("open", image=image, tab="one")
    assert page.act("open", tab="one")["outline"] == outline
    page.act("accept", value=1, tab="one")
    page.act("accept", value=2, tab="two")
    assert "Another tab" in page.act("undo", 400, tab="one")["error"]
    assert (stored(tmp_path) == expected(1, 2)).all()


def polygon_count(tmp_path):
    return pyogrio.read_info(tmp_path / "out" / "labels" / "a.gpkg")["features"]


def test_an_object_labelled_twice_leaves_no_slivers(start, tmp_path):
    page = start()
    page.act("polygon", value=1, points=[[9, 25], [30, 19], [51, 25], [51, 55], [9, 55]])
    page.label(30, 40, 1)
    assert polygon_count(tmp_path) == 1
    assert not page.act("erase", points=[[30, 40]])["labelled"]
    speckled = shapely.MultiPolygon([shapely.box(0, 0, 9, 9) - shapely.box(3, 3, 4, 4), shapely.box(9, 9, 10, 10)])
    assert remove_specks(speckled).equals(shapely.box(0, 0, 9, 9))


def test_the_brush_and_the_polygon_paint_within_the_image(start, tmp_path):
    page = start()
    page.act("brush", value=2, points=[[-20, 10], [60, 10]], radius=4)
    page.act("brush", value=2, points=[[60, 10], [300, 10]], radius=8, step=0.5)
    assert polygon_count(tmp_path) == 1
    page.act("polygon", value=1, points=[[10, 20], [50, 20], [50, 60], [10, 60]])
    wanted = expected(1)
    wanted[6:14] = 2
    assert (stored(tmp_path) == wanted).all()
    assert "covers nothing" in page.act("polygon", 400, value=1, points=[[1, 1], [5, 5]])["error"]


def test_classes_are_merged_removed_and_renamed_for_good(start, tmp_path):
    with start(classes=("roof", "pool", "shed")) as page:
        page.label(30, 40, 1)
        page.label(90, 50, 2)
        page.label(30, 40, 3, image=1)
        assert page.act("remove_class", value=2, into=1, image=1)["message"] == "Merged pool into roof"
        page.act("remove_class", value=3)
        page.act("set_class", value=1, name="house")
        assert "background stays" in page.act("remove_class", 400, value=0)["error"]
        assert not page.act("open")["undoable"]
    page = start(classes=("roof", "pool", "shed"))
    assert [label["name"] for label in page.act("open")["classes"]] == ["background", "house"]
    assert page.server.editor.list_images()["labelled"] == [True, False]
    assert (stored(tmp_path) == expected(1, 1)).all()
    assert (tmp_path / "out" / "former_names.yaml").read_text() == (STORED / "former_names_1.yaml").read_text()


def test_a_models_classes_become_the_users_or_are_added_when_seen(cli, run, tmp_path, monkeypatch):
    image, seen = write_raster(tmp_path / "a.tif", patches()[0], **UTM), []

    def use(server):
        seen.append(list(server.editor.class_names.values()))
        seen.append(server.editor.act("predict", Request(view=ALL))["classes"])

    monkeypatch.setattr("zoo.cli.annotate.load_interactive", lambda _: Flood())
    monkeypatch.setattr("zoo.annotate.server.Server.serve_forever", use)
    cli("annotate", image, "-o", tmp_path / "out", "--no-browser", "--from", run, "--rename", "red=roof,blue=")
    assert seen[0] == ["background", "roof"]
    assert [label["name"] for label in seen[1]] == ["background", "roof", "green"]
    assert (stored(tmp_path) == np.array([1, 2, 255])[zoo.load(run).predict(image).labels]).mean() > 0.99


def test_everything_says_that_no_background_is_labelled(start, cli, run, tmp_path):
    page = start()
    assert "No background" in page.label(30, 40, 1)["advice"]
    assert "press B" in cli("inspect", tmp_path / "out", "--preview", tmp_path / "a.png", status=1).err
    page.label(90, 50, 2)
    page.act("set_class", value=2, name="屋根")
    assert "No background" in "".join(cli("inspect", tmp_path / "out", "--preview", tmp_path / "a.png"))
    with pytest.warns(zoo.ZooWarning, match="No background"):
        zoo.fit("finetune", tmp_path / "out", tmp_path / "run", start_from=run, **ONE_STEP)
    report = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert report.index("No background") < report.index("mIoU")
    assert "Best samples" not in report  # the one chip would be the worst too
    assert "</i>屋根</span>" in report
    assert "<b>1</b> a" in report  # file names too are text, in the browser's fonts
    assert not page.act("rest", view=ALL)["advice"]


def test_label_files_are_searched_for_background_only_when_the_advice_needs_it(start, images, monkeypatch):
    write_picture(images / "c.png", boxes())
    with start() as page:
        for image in (1, 2):
            page.act("rest", view=ALL, image=image)
    queried, read_bounds = [], pyogrio.read_bounds

    def note_query(path, **options):
        queried.append(path)
        return read_bounds(path, **options)

    monkeypatch.setattr(pyogrio, "read_bounds", note_query)
    page = start()
    page.act("open")
    assert queried == []
    assert not page.label(30, 40, 1)["advice"]
    assert not page.label(90, 50, 2)["advice"]
    assert len(queried) == 1


def test_suggestions_use_every_band_and_record_that_a_model_made_them(start, tmp_path):
    random = np.random.default_rng(0)
    image = random.integers(100, 140, (96, 128, 6), np.uint8)
    image[..., 5] = np.where(expected(1, 1, 0), 30, 200)  # the two floods show only here
    page = start(write_raster(tmp_path / "a.tif", image, photometric="minisblack", **UTM))
    page.act("brush", value=1, points=[[18, 28], [42, 52]], radius=4)
    assert "two classes" in page.act("suggest", 400, view=ALL)["error"]
    page.act("brush", value=0, points=[[5, 5], [120, 10], [120, 90]], radius=4)
    page.act("brush", value=0, points=[[60, 20], [58, 70], [10, 80]], radius=4)
    state = page.act("suggest", view=ALL, tab="one")
    assert state["proposals"]
    assert not state["saved"]
    assert page.act("open", tab="two")["proposals"] == []
    left = page.act("take", points=[[90, 50]], tab="one")["proposals"]
    assert len(left) == len(state["proposals"]) - 1
    assert (stored(tmp_path)[50, 90], stored(tmp_path)[24, 44]) == (1, 255)
    page.act("take", tab="one")
    assert ((stored(tmp_path) == 1) == (expected(1, 1) == 1)).mean() > 0.9
    assert set(pyogrio.raw.read(tmp_path / "out" / "labels" / "a.gpkg")[3][2]) == {"brush", "model"}
