"""Results that plot and save themselves, and inputs that a notebook already holds."""

import datetime
import io
import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
from geopandas.testing import assert_geodataframe_equal
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.vrt import WarpedVRT
from shapely import Point, box, equals_exact

import zoo
from tests.support import CLASSES, UTM, Brightest, Flood, boxes, on_map, patches, write_raster

IMAGE, LABELS = patches(80, 112)
CORNERS = [(0, 0), (0, 112), (80, 0), (80, 112)]
PLACES = {
    "north up": UTM,
    "rotated": UTM | {"transform": UTM["transform"] @ Affine.rotation(30)},
    "south up": UTM | {"transform": UTM["transform"] @ Affine.scale(1, -1)},
    "control points": {
        "crs": UTM["crs"],
        "gcps": [GroundControlPoint(row, column, *UTM["transform"] @ (column, row)) for row, column in CORNERS],
    },
    "nowhere": {},
}


@pytest.fixture
def scene(tmp_path):
    yield write_raster(tmp_path / "scene.tif", IMAGE, **UTM)
    pyplot.close("all")


@pytest.fixture
def zones():
    return geopandas.GeoDataFrame(geometry=[on_map(box(0, 0, 48, 80)), on_map(box(48, 16, 112, 64))], crs=UTM["crs"])


def color_at(axes, x, y):
    canvas = FigureCanvasAgg(axes.figure)
    canvas.draw()
    column, row = axes.transData.transform((x, y)).astype(int)
    return np.asarray(canvas.buffer_rgba())[::-1][row, column, :3].tolist()


@pytest.mark.parametrize("cog", [False, True])
def test_a_saved_prediction_is_the_commands_file(run, cli, tmp_path, cog):
    scene = write_raster(tmp_path / "scene.tif", patches(300, 270)[0], mask=patches(300, 270, 1)[1] > 0, **UTM)
    cli("predict", scene, "--model", run, "-o", tmp_path / "a.tif", *["--cog"] * cog)
    zoo.load(run).predict(scene).save(tmp_path / "b.tif", cog=cog)
    for ending in (".tif", ".tif.aux.xml"):
        assert (tmp_path / f"a{ending}").read_bytes() == (tmp_path / f"b{ending}").read_bytes()


def test_saving_replaces_nothing_by_mistake(scene, tmp_path):
    streamed = Brightest().predict(scene, tmp_path / "map.tif")
    copy = streamed.save(tmp_path / "copy.tif")
    assert copy.read_bytes() == (tmp_path / "map.tif").read_bytes()
    with pytest.raises(zoo.ZooError, match="exists"):
        streamed.save(copy)
    with rasterio.open(scene) as dataset, WarpedVRT(dataset) as warped:
        for image in (scene, dataset, warped, rioxarray.open_rasterio(scene)):
            with pytest.raises(zoo.ZooError, match="is also an input"):
                Brightest().predict(image).save(scene, overwrite=True)


@pytest.mark.parametrize("place", PLACES)
def test_the_plot_and_the_polygons_lie_where_the_scene_does(place, tmp_path):
    scene = write_raster(tmp_path / "scene.tif", IMAGE, **PLACES[place])
    prediction = pickle.loads(pickle.dumps(Brightest().predict(scene, polygons=tmp_path / "map.gpkg")))
    transform = PLACES[place].get("transform", UTM["transform"] if PLACES[place] else Affine.identity())
    assert prediction.crs == PLACES[place].get("crs") and prediction.transform.almost_equals(transform)
    assert_geodataframe_equal(prediction.to_geodataframe(), geopandas.read_file(tmp_path / "map.gpkg"))

    axes = Figure().subplots()
    assert prediction.plot(axes) is axes
    assert axes.yaxis_inverted() == (place == "nowhere")
    for row, column in [(8, 8), (8, 104), (72, 8), (72, 104), (40, 56)]:
        assert color_at(axes, *transform @ (column, row)) == (255 * np.eye(3)[LABELS[row, column]]).tolist()
    shares = {f"{np.mean(index == LABELS):.1%}  {name}" for index, name in enumerate(CLASSES)}
    assert {text.get_text() for text in axes.get_legend().get_texts()} == shares


def test_a_large_streamed_map_is_plotted_without_being_loaded(tmp_path, scene):
    wide = write_raster(tmp_path / "wide.tif", patches(32, 5000)[0], **UTM)
    prediction = Brightest().predict(wide, tmp_path / "map.tif")
    axes = prediction.plot(legend=False)
    assert axes.images[0].get_array().shape[1] == 2048 and "labels" not in vars(prediction)
    assert axes.get_xlim() == (500_000, 501_500) and axes.get_legend() is None


def test_a_notebook_gets_one_picture_and_a_line_of_text(scene):
    prediction = Brightest(classes=["$a^$", "_b", "c"]).predict(scene)
    colors = {color[:3] for _, color in Image.open(io.BytesIO(prediction._repr_png_())).getcolors(2**16)}
    assert colors >= {(255, 0, 0), (0, 255, 0), (0, 0, 255)} and not pyplot.get_fignums()
    assert repr(prediction).startswith("The map of scene.tif: 112×80 pixels, ") and "% _b" in repr(prediction)


def test_a_map_with_no_data(scene):
    with pytest.warns(zoo.ZooWarning, match="no data"):
        prediction = Brightest().predict(np.ma.masked_array(IMAGE, True))
    assert prediction._repr_png_() and repr(prediction).endswith("no data")
    assert prediction.to_geodataframe().empty


def test_features_as_a_geodataframe_and_on_axes(scene, tmp_path):
    features = zoo.extract("red", scene, model=Brightest())
    zoo.extract("red", scene, tmp_path / "red.gpkg", model=Brightest())
    assert_geodataframe_equal(features.to_geodataframe(), geopandas.read_file(tmp_path / "red.gpkg"))
    inside = features.shapes[0].representative_point()
    assert color_at(features.plot(color="#FF00FF"), inside.x, inside.y) == [255, 0, 255]

    nothing = zoo.extract("red", scene, model=Brightest(), min_area=1e6)
    assert nothing.to_geodataframe().empty and nothing.to_geodataframe().crs == UTM["crs"]
    assert not nothing.plot().collections


def test_features_of_a_plain_picture_have_no_crs(scene, tmp_path):
    features = zoo.extract("red", patches(200, 200)[0], tmp_path / "red.geojson", model=Brightest(), resolution=0.3)
    assert features.to_geodataframe().crs is None and features.plot().yaxis_inverted()


def test_stats_takes_a_prediction_and_a_geodataframe_with_its_attributes(scene, zones, tmp_path):
    zones["code"] = pd.array([2**60 + 1, None], "Int64")
    zones["kind"] = pd.Categorical(["park", None])
    zones["since"] = [datetime.date(2020, 1, 2), None]
    zones["centre"] = zones.centroid
    zones = zones.to_crs(4326).set_index(pd.Index(["west", "east"], name="district"))
    west, east = zoo.stats(Brightest().predict(scene), tmp_path / "zones.gpkg", zones=zones)
    assert [west[key] for key in ("district", "code", "kind", "since")] == [
        "west",
        2**60 + 1,
        "park",
        zones.since.iloc[0],
    ]
    assert [east[key] for key in ("code", "kind", "since")] == [None] * 3
    assert west["red_percent"] == pytest.approx(100 * np.mean(LABELS[:, :48] == 0), abs=0.01)
    assert east["blue_percent"] == pytest.approx(100 * np.mean(LABELS[16:64, 48:] == 2), abs=0.01)
    assert geopandas.read_file(tmp_path / "zones.gpkg")["district"].tolist() == ["west", "east"]


def test_a_prediction_keeps_the_resolution_that_it_was_given():
    prediction = Brightest().predict(IMAGE, resolution=0.5)
    assert zoo.stats(prediction)[0]["red_m2"] == np.sum(LABELS == 0) / 4
    assert zoo.extract("red", prediction, shape="pixels").total == np.sum(LABELS == 0) / 4


def test_a_saved_map_that_was_opened_again_is_still_a_map(scene, tmp_path):
    path = Brightest().predict(scene).save(tmp_path / "map.tif")
    with rasterio.open(path) as dataset:
        for opened in (dataset, rioxarray.open_rasterio(path), rioxarray.open_rasterio(path, masked=True).squeeze()):
            assert zoo.stats(opened) == zoo.stats(path)
            found, expected = (zoo.extract("red", source).shapes for source in (opened, path))
            assert equals_exact(found, expected, 1e-6).all()  # rioxarray derives its transform from the coordinates
            with pytest.raises(zoo.ZooError, match="is a class map, not imagery"):
                Brightest().predict(opened)


def test_edits_of_the_labels_count(scene, tmp_path):
    prediction = Brightest().predict(scene, tmp_path / "map.tif")
    prediction.labels[:] = 1
    assert zoo.stats(prediction)[0]["green_percent"] == 100


def test_assess_takes_predictions_and_geodataframes(scene, tmp_path):
    prediction = Brightest().predict(scene)
    other = Brightest().predict(write_raster(tmp_path / "other.tif", patches(80, 112, seed=1)[0], **UTM))
    expected = pytest.approx(100 * np.mean(patches(80, 112, seed=1)[1] == LABELS))
    assert zoo.assess(prediction, other, report=tmp_path / "a.html").overall_accuracy == expected
    assert zoo.assess(prediction, other.to_geodataframe(), report=tmp_path / "b.html").overall_accuracy == expected

    zoo.assess(prediction, sample=30, output=tmp_path / "sample.gpkg")
    sample = geopandas.read_file(tmp_path / "sample.gpkg")
    sample["reference"] = "red"
    area = zoo.assess(prediction, sample).estimates.classes["red"].area.value
    assert area == pytest.approx(80 * 112 * 0.09, rel=0.01)
    assert zoo.assess(prediction, sample[["reference", "geometry"]], strata=prediction).estimates


def test_an_area_may_be_a_geodataframe(scene, zones):
    with rasterio.open(scene) as dataset:
        prediction = Brightest().predict(dataset, area=zones.geometry[:1])
    assert prediction.areas["red"].pixels == np.sum(LABELS[:, :48] == 0)
    features = zoo.extract("red", Brightest().predict(scene), area=zones[:1], shape="pixels")
    assert features.total == pytest.approx(0.09 * np.sum(LABELS[:, :48] == 0), rel=0.01)
    assert min(row["red_percent"] for row in zoo.stats(prediction, zones=features)) == pytest.approx(100)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda zones: zones[:0], "The zones GeoDataFrame: has no rows"),
        (lambda zones: zones.set_geometry([Point(0, 0)] * 2), "The zones GeoDataFrame: holds no polygons"),
        (lambda zones: zones.translate(1e4), "The zones GeoDataFrame: has no zone on The map of scene.tif"),
        (lambda zones: zones.assign(code=[1, "a"]), "column code"),
        (lambda zones: zones.to_wkt(), "zones: got a DataFrame with no geometry"),
    ],
)
def test_bad_zones_are_refused_in_one_line(scene, zones, change, message):
    with pytest.raises(zoo.ZooError, match=message):
        zoo.stats(Brightest().predict(scene), zones=change(zones))


def test_a_map_and_a_layer_are_not_taken_for_each_other(scene, zones):
    prediction = Brightest().predict(scene)
    with pytest.raises(zoo.ZooError, match="Got an array as a class map"):
        zoo.stats(prediction.labels)
    with pytest.raises(zoo.ZooError, match="objects need a layer as their reference"):
        zoo.assess(zones, prediction)
    with pytest.raises(zoo.ZooError, match="The strata GeoDataFrame: is no class map"):
        zoo.assess(prediction, zones.set_geometry(zones.centroid).assign(label="red"), strata=zones)


def test_extracted_objects_are_counted_and_scored(tmp_path):
    image = np.full((80, 112, 3), (0, 200, 0), np.uint8)
    for column in (8, 40, 72):
        image[8:24, column : column + 16] = (200, 0, 0)
    scene = write_raster(tmp_path / "scene.tif", image, **UTM)
    found, nothing = (zoo.extract("red", scene, model=Brightest(), min_area=area) for area in (1, 1e6))
    halves = geopandas.GeoSeries([on_map(box(0, 0, 64, 80)), on_map(box(64, 0, 112, 80))], crs=UTM["crs"])
    assert [row["red_count"] for row in zoo.stats(found, zones=halves)] == [2, 1]
    assert [row["objects_count"] for row in zoo.stats(nothing, zones=halves)] == [0, 0]

    truth = geopandas.GeoSeries([on_map(box(8, y, 24, y + 16)) for y in (8, 56)], crs=UTM["crs"]).to_crs(4326)
    with rasterio.open(scene) as dataset:
        scores = zoo.assess(found, truth, image=dataset, report=tmp_path / "report.html")
    assert (scores.true, scores.predicted, scores.matched) == (2, 3, 1)
    assert "objects against reference" in (tmp_path / "report.html").read_text()
    assert zoo.assess(found.to_geodataframe(), truth, area=halves[:1]).predicted == 2
    assert zoo.assess(nothing, found).recall == 0


def test_a_session_takes_an_open_dataset(tmp_path):
    with rasterio.open(write_raster(tmp_path / "a.tif", boxes(), **UTM)) as dataset:
        with Flood().session(dataset) as session:
            assert session.click(x=30, y=40).sum() == pytest.approx(40 * 40, rel=0.05)
        assert not dataset.closed


def test_an_open_dataset_is_read_as_it_is_and_stays_open(scene):
    with rasterio.open(scene) as dataset:
        prediction = Brightest().predict(dataset)
        assert np.array_equal(prediction.labels, LABELS) and prediction.transform == UTM["transform"]
        with WarpedVRT(dataset, crs="EPSG:3857") as warped:
            assert Brightest().predict(warped).transform == warped.transform
        assert not dataset.closed
    with pytest.raises(zoo.ZooError, match=r"scene\.tif: is closed"):
        Brightest().predict(dataset)


@pytest.mark.parametrize("masked", [False, True])
def test_a_rioxarray_array_keeps_its_place_its_no_data_and_its_bands(tmp_path, masked):
    image = np.dstack([IMAGE[..., ::-1], IMAGE[..., :1]])
    image[:16] = 0
    path = write_raster(tmp_path / "a.tif", image, descriptions=["blue", "green", "red", "nir"], nodata=0, **UTM)
    array = rioxarray.open_rasterio(path, masked=masked)[:, :, 16::2]
    expected = np.where(image[..., 0], LABELS, 255)[:, 16::2]
    for form in (
        array,
        array.sel(band=[3, 2, 1]),
        array.sel(band=[4, 3, 2, 1]).transpose("y", "x", "band"),
        array.assign_coords(band=["blue", "green", "red", "nir"]).expand_dims("time"),
    ):
        prediction = Brightest().predict(form)
        assert np.array_equal(prediction.labels, expected)
        assert prediction.crs == UTM["crs"] and prediction.transform.almost_equals(array.rio.transform(recalc=True))
    with pytest.raises(zoo.ZooError, match="The xarray array: is no image"):
        Brightest().predict(array.expand_dims(time=2))
