"""Pixel sizes, and vectors that lie where GDAL puts a raster with control points or RPCs."""

import numpy as np
import pytest
import shapely
from rasterio import Affine, features, warp
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer
from rasterio.windows import Window

from tests.support import UTM, patches, write_raster
from zoo.geo.gdal import open_dataset
from zoo.geo.geometry import split_at_antimeridian, trace_regions
from zoo.geo.georeference import Georeference
from zoo.geo.scene import Scene

LABELS = patches(200, 240, side=40)[1] + 1
POINTS = [GroundControlPoint(r, c, 500_000 + 0.5 * c, 4e6 - 0.5 * r) for r in (0, 64) for c in (0, 64)]


@pytest.mark.parametrize(
    ("place", "metres"),
    [
        (UTM, (0.3, 0.3)),
        (UTM | {"transform": UTM["transform"] @ Affine.rotation(30)}, (0.3, 0.3)),
        ({"crs": "EPSG:2229", "transform": Affine(1, 0, 6.5e6, 0, -1, 1.85e6)}, (0.3048, 0.3048)),  # feet
        # At 60° north a degree is 111,412 m of latitude and 55,800 m of longitude.
        ({"crs": "EPSG:4326", "transform": Affine(1e-5, 0, 10, 0, -1e-5, 60)}, (1.114, 0.558)),
        ({"crs": "EPSG:3857", "transform": Affine(1, 0, 0, 0, -1, 8_399_738)}, (0.5, 0.5)),
        ({"crs": "EPSG:32611", "gcps": POINTS}, (0.5, 0.5)),
    ],
)
def test_pixel_size_is_in_metres_on_the_ground(tmp_path, place, metres):
    with Scene(write_raster(tmp_path / "a.tif", patches()[0], **place)) as scene:
        assert scene.georeference.pixel_size(32, 32) == pytest.approx(metres, rel=0.005)


@pytest.mark.parametrize("place", [{"transform": UTM["transform"]}, {}])
def test_pixel_size_is_unknown_with_no_crs(tmp_path, place):
    assert read_georeference(tmp_path / "a.tif", **place).pixel_size(32, 32) is None


def perspective(x, y, size, count):
    """Control points of a picture whose far edge is a tenth further away."""
    grid = [(row, column) for row in np.linspace(0, 200, count) for column in np.linspace(0, 240, count)]
    return [GroundControlPoint(r, c, x + size * c / (1 + r / 2000), y - size * r / (1 + r / 2000)) for r, c in grid]


def rpcs(longitude):
    def terms(**weights):
        return [weights.get(f"t{index}", 0) for index in range(20)]

    return RPC(
        **{"height_off": 100, "height_scale": 500, "line_off": 100, "line_scale": 100},
        **{"lat_off": 34, "lat_scale": 5e-4, "long_off": longitude, "long_scale": 7e-4},
        **{"samp_off": 120, "samp_scale": 120},
        line_num_coeff=terms(t1=0.1, t2=-1, t3=0.074, t7=0.04),
        samp_num_coeff=terms(t1=1, t2=0.1, t4=0.05),
        line_den_coeff=terms(t0=1),
        samp_den_coeff=terms(t0=1, t2=0.03),
    )


PLACES = {
    "25 points": {"gcps": perspective(500_000, 4e6, 0.5, 5), "crs": "EPSG:32611"},
    "4 points": {"gcps": perspective(500_000, 4e6, 0.5, 2), "crs": "EPSG:32611"},
    "degrees": {"gcps": perspective(10, 50, 5e-6, 3), "crs": "EPSG:4326"},
    "rpcs": {"rpcs": rpcs(-117)},
}


def read_georeference(path, **tags):
    with open_dataset(write_raster(path, LABELS, **tags)) as dataset:
        return Georeference.from_dataset(dataset)


def outlines():
    shapes, values = zip(*trace_regions(LABELS, LABELS > 0, Window(0, 0, 240, 200)), strict=True)
    return np.array(shapes), values


@pytest.mark.parametrize("place", PLACES)
def test_shapes_lie_on_the_raster_as_gdal_warps_it(tmp_path, place):
    shapes, values = outlines()
    georeference = read_georeference(tmp_path / "a.tif", **PLACES[place])
    placed = georeference.shapes_to_map(shapes)
    left, bottom, right, top = shapely.total_bounds(placed)
    grid = Affine((right - left) / 300, 0, left, 0, (bottom - top) / 300, top)
    warped = np.zeros((300, 300), np.uint8)
    source = {key: value for key, value in PLACES[place].items() if key != "crs"}
    if place == "rpcs":
        source["RPC_HEIGHT"] = 100
    warp.reproject(LABELS, warped, **source, src_crs=georeference.crs, dst_crs=georeference.crs, dst_transform=grid)
    burned = features.rasterize(zip(placed, values, strict=True), warped.shape, transform=grid)
    assert shapely.is_valid(placed).all()
    assert (burned == warped).mean() > 0.995
    assert warped.astype(bool).mean() > 0.7
    assert shapely.hausdorff_distance(shapely.transform(placed, georeference.to_pixels), shapes).max() < 1e-3
    assert np.mean(georeference.pixel_size(120, 100)) == pytest.approx(0.5, rel=0.2)


@pytest.mark.parametrize("place", ["25 points", "rpcs"])
def test_shapes_that_were_saved_without_the_warp_come_back_to_their_pixels(tmp_path, place):
    shapes, _ = outlines()
    georeference = read_georeference(tmp_path / "a.tif", **PLACES[place])
    transform = Affine.identity() if place == "rpcs" else georeference.transform
    saved = np.array([shapely.affinity.affine_transform(shape, transform.to_shapely()) for shape in shapes])
    for polygons, crs in ((saved, PLACES[place].get("crs")), (georeference.shapes_to_map(shapes), georeference.crs)):
        found = shapely.transform(polygons, georeference.for_shapes(polygons, crs).to_pixels)
        assert shapely.hausdorff_distance(found, shapes).max() < 1e-3


def test_shapes_that_were_saved_at_a_height_of_0_come_back_to_their_pixels(tmp_path):
    def at_sea_level(pixels):
        with RPCTransformer(rpcs(-117), RPC_PIXEL_ERROR_THRESHOLD=1e-4) as transformer:
            return np.column_stack(transformer.xy(pixels[:, 1], pixels[:, 0], offset="ul"))

    shapes, _ = outlines()
    saved = shapely.transform(shapes, at_sea_level)
    place = read_georeference(tmp_path / "a.tif", **PLACES["rpcs"]).for_shapes(saved, "EPSG:4326")
    assert shapely.hausdorff_distance(shapely.transform(saved, place.to_pixels), shapes).max() < 1e-2


@pytest.mark.parametrize("place", PLACES)
def test_band_files_keep_their_control_points_or_rpcs(tmp_path, place):
    files = [write_raster(tmp_path / f"a_{band}.tif", LABELS, **PLACES[place]) for band in ("red", "green", "blue")]
    corner = np.array([[240.0, 200.0]])
    with Scene(tmp_path) as scene, open_dataset(files[0]) as dataset:
        np.testing.assert_allclose(
            scene.georeference.to_map(corner), Georeference.from_dataset(dataset).to_map(corner), 1e-10
        )


def test_an_array_is_in_pixels_and_takes_shapes_that_count_y_either_way():
    with Scene(patches()[0]) as scene:
        box = shapely.box(2, 3, 20, 30)
        assert scene.georeference.shapes_to_map(box) == box
        for drawn in (box, shapely.box(2, -3, 20, -30)):
            assert shapely.transform(drawn, scene.georeference.for_shapes([drawn], None).to_pixels).equals(box)


def test_control_points_on_both_sides_of_the_antimeridian(tmp_path):
    points = perspective(179.9995, -17, 5e-6, 3)
    wrapped = [GroundControlPoint(point.row, point.col, (point.x + 180) % 360 - 180, point.y) for point in points]
    georeference = read_georeference(tmp_path / "a.tif", gcps=wrapped, crs="EPSG:4326")
    pixels = georeference.to_pixels(np.array([[point.x, point.y] for point in wrapped]))
    np.testing.assert_allclose(pixels, [[point.col, point.row] for point in points], atol=0.5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32760", Affine(0.6, 0, 819_780, 0, -0.6, 8_140_148)),
        ("EPSG:4326", Affine(1e-5, 0, 179.99987, 0, -1e-5, 9)),
    ],
)
def test_polygons_are_cut_at_the_antimeridian_whole_and_valid(seed, crs, transform):
    labels = np.uint8(np.random.default_rng(seed).random((30, 30)) < 0.65)
    shapes = [(shapely.geometry.shape(shape), value) for shape, value in features.shapes(labels, transform=transform)]
    polygons, values = zip(*shapes, strict=True)
    halves, cut_crs = split_at_antimeridian(np.array(polygons), CRS.from_string(crs))
    rounded = shapely.transform(halves, lambda points: points.round(9))
    assert cut_crs.to_epsg() == 4326
    assert shapely.is_valid(rounded).all()
    bounds = shapely.bounds(shapely.get_parts(rounded))
    assert (bounds[:, 0].min(), bounds[:, 2].max()) == (-180, 180)
    assert (bounds[:, 2] - bounds[:, 0]).max() < 0.001
    back = shapely.transform(
        rounded, lambda xy: np.column_stack(warp.transform(cut_crs, crs, xy[:, 0] % 360, xy[:, 1]))
    )
    burned = features.rasterize(zip(back, values, strict=True), labels.shape, fill=9, transform=transform)
    assert np.array_equal(burned, labels)
