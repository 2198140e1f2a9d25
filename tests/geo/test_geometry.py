"""Reprojection of shapes onto a grid, checked the other way round: GDAL takes each pixel's centre to their CRS."""

import numpy as np
import pytest
import shapely
from rasterio import Affine, features, warp
from rasterio.crs import CRS
from shapely import box

from tests.support import read_labels, write_polygons, write_raster
from zoo.data.labels.layers import to_pixels
from zoo.geo.georeference import Georeference
from zoo.inference.scenes import area_in_pixels

SIDE = 64
CENTRES = np.mgrid[:SIDE, :SIDE][::-1].reshape(2, -1).T + 0.5
OWN_DATUM = "+proj=tmerc +lon_0=9 +x_0=3500000 +ellps=bessel +towgs84=598,74,418"


def grid(crs, longitude, latitude, pixel, angle=0):
    """A raster around a place. Its x runs on past 180° if the longitude does."""
    x, y = longitude, latitude
    if crs != "EPSG:4326":
        (x,), (y,) = warp.transform("EPSG:4326", crs, [longitude], [latitude])
    centred = Affine.rotation(angle) @ Affine.scale(pixel, -pixel) @ Affine.translation(-SIDE / 2, -SIDE / 2)
    return Georeference(CRS.from_user_input(crs), Affine.translation(x, y) @ centred, {})


def globe(west):
    return Georeference(CRS.from_epsg(4326), Affine(360 / SIDE, 0, west, 0, -180 / SIDE, 90), {})


def in_crs(place, pixels, crs):
    return np.column_stack(warp.transform(place.crs, crs, *place.to_map(pixels).T))


def holds(shape, crs, place, pixels=CENTRES):
    x, y = in_crs(place, pixels, crs).T
    turn = {"EPSG:4326": 360, "EPSG:4807": 400, "EPSG:3857": 2 * np.pi * 6378137}.get(crs, 0)
    return np.any([shapely.intersects_xy(shape, x + offset, y) for offset in (-turn, 0, turn)], axis=0)


def assert_placed(shape, crs, place):
    """Only a centre within a fiftieth of a pixel of the outline may differ."""
    (placed,) = to_pixels(np.array([shape]), CRS.from_user_input(crs), place, (SIDE, SIDE))
    assert placed.is_valid
    burned = features.rasterize([placed], (SIDE, SIDE)).ravel() if placed.area else np.zeros(SIDE**2)
    nudges = [(0, 0), (0.02, 0), (-0.02, 0), (0, 0.02), (0, -0.02)]
    assert (burned == [holds(shape, crs, place, CENTRES + nudge) for nudge in nudges]).any(axis=0).all()
    return burned.mean()


PAIRS = {
    "long edges": (grid("EPSG:32611", -117.7, 34.1, 0.6, 20), "EPSG:4326"),
    "another zone": (grid("EPSG:32611", -114, 60, 30), "EPSG:32612"),
    "degrees past 180": (grid("EPSG:4326", 180, -17, 1e-3), "EPSG:4326"),
    "degrees from 0 to 360": (grid("EPSG:4326", 250, 40, 1e-2), "EPSG:4326"),
    "UTM across 180": (grid("EPSG:32760", 180, -17, 10), "EPSG:4326"),
    "Mercator past 180": (grid("EPSG:3857", 180, 65, 100), "EPSG:4326"),
    "Mercator over UTM at 180": (grid("EPSG:32601", -180, 52, 10), "EPSG:3857"),
    "Alaska's cone": (grid("EPSG:3338", 180, 52, 1000), "EPSG:4326"),
    "UTM over degrees past 180": (grid("EPSG:4326", 180, -17, 1e-3), "EPSG:32760"),
    "the Ross Sea": (grid("EPSG:3031", 180, -77, 100), "EPSG:4326"),
    "the North Pole": (grid("EPSG:3413", 0, 90, 25_000), "EPSG:4326"),
    "beside the South Pole": (grid("EPSG:3031", 100, -89.9, 300), "EPSG:4326"),
    "two polar grids": (grid("EPSG:3031", 0, -90, 5000), "EPSG:6932"),
    "a datum in the file": (grid(OWN_DATUM, 9, 50, 1), "EPSG:4326"),
    "shapes on such a datum": (grid("EPSG:32632", 9, 50, 1), OWN_DATUM),
    "grads from Paris": (grid("EPSG:2154", 2, 47, 1), "EPSG:4807"),
    "feet": (grid("EPSG:4326", -118, 34, 1e-5), "EPSG:2229"),
}


@pytest.mark.parametrize("pair", PAIRS)
def test_random_polygons_cover_the_pixels_whose_centres_they_hold(pair):
    place, crs = PAIRS[pair]
    rng = np.random.default_rng(0)
    coverages = []
    for reach in (0.5, 1, 3, 1000):
        corners = in_crs(place, rng.uniform(0, SIDE, (6, 2)), crs)
        size = np.median(np.abs(corners - corners[0]), axis=0)
        offsets = (rng.uniform(-1, 1, (3, 2)) * size * reach).clip(-1e6, 1e6)
        points = corners[0] + np.vstack([offsets, -offsets[:1]])  # one edge passes through the raster
        if crs == "EPSG:4326":
            points = points.clip([-360, -90], [360, 90])
        shape = shapely.make_valid(shapely.Polygon(points), method="structure")
        coverages.append(assert_placed(shape, crs, place))
    assert any(0 < coverage < 1 for coverage in coverages)


@pytest.mark.parametrize("pair", PAIRS)
def test_the_earth_covers_everything_and_its_far_side_nothing(pair):
    place = PAIRS[pair][0]
    ((longitude, latitude),) = in_crs(place, np.full((1, 2), SIDE / 2), "EPSG:4326")
    far = shapely.Point(longitude % 360 - 180, -latitude).buffer(25) & box(-180, -90, 180, 90)
    shapes = np.array([box(-180, -90, 180, 90), box(0, -90, 360, 90), far])
    placed = to_pixels(shapes, CRS.from_epsg(4326), place, (SIDE, SIDE))
    assert shapely.area(shapely.intersection(placed, box(0, 0, SIDE, SIDE))) == pytest.approx([SIDE**2, SIDE**2, 0])


@pytest.mark.parametrize("west", [-180, 0])
@pytest.mark.parametrize(
    ("crs", "shape"),
    [
        ("EPSG:4326", box(-30, -20, 200, 50) - box(-10, 0, 10, 20)),
        ("EPSG:3832", box(2e6, -4e6, 6e6, 1e6)),
        ("EPSG:3031", box(-3e6, -2e6, 2e6, 3e6) - box(-1e6, -1e6, 1e6, 1e6)),
        ("EPSG:3031", box(-3e6, -4e6, 3e6, -1e6) - box(-1e6, -3e6, 1e6, -2e6)),
        ("EPSG:3413", box(0, 0, 4e6, 4e6)),
        ("EPSG:3413", box(-4e6, -4e6, 4e6, 4e6) - box(1e6, -5e6, 2e6, 3e6) - box(-3e6, 2e6, 2e6, 3e6)),
    ],
    ids=["degrees", "Pacific", "around a pole", "beside a pole", "from a pole", "spiral"],
)
def test_on_a_map_of_the_whole_earth(west, crs, shape):
    assert assert_placed(shape, crs, globe(west)) > 0


def test_lines_and_points_across_180():
    line = shapely.LineString([(-180.5, -17), (-179, -17)])
    near = shapely.Point(-179.99, -17)
    far = shapely.Point(0, 17)
    placed = to_pixels(np.array([line, near, far]), CRS.from_epsg(4326), PAIRS["degrees past 180"][0], (SIDE, SIDE))
    raster = box(0, 0, SIDE, SIDE)
    assert (placed[0] & raster).equals(shapely.LineString([(0, 32), (64, 32)]))
    assert placed[1].equals(shapely.Point(42, 32))
    assert not placed[2].is_empty
    assert not placed[2].intersects(raster)


@pytest.mark.parametrize("pair", ["long edges", "degrees past 180", "UTM across 180", "the North Pole"])
def test_labels_and_areas_lie_where_a_gis_shows_them(tmp_path, pair):
    place = PAIRS[pair][0]
    ((_, latitude),) = in_crs(place, np.array([[32.2, 20.2]]), "EPSG:4326")
    north, earth = box(-180, latitude, 180, 90), box(-180, -90, 180.0000001, 90.0000001)
    write_raster(
        tmp_path / "images/a.tif", np.full((SIDE, SIDE, 3), 99, np.uint8), crs=place.crs, transform=place.transform
    )
    write_polygons(tmp_path / "labels/a.gpkg", [north, earth], "EPSG:4326", label=["north", "earth"])
    (tmp_path / "dataset.yaml").write_text("regions: {val: {}}\n")  # choosing a split takes long at the pole
    expected = holds(north, "EPSG:4326", place).reshape(SIDE, SIDE)
    assert 0 < expected.mean() < 1
    assert np.array_equal(read_labels(tmp_path)[1]["a"], 1 + expected)
    area = area_in_pixels(write_polygons(tmp_path / "area.geojson", [north], "EPSG:4326"), None, place, (SIDE, SIDE))
    assert np.array_equal(features.rasterize([area], (SIDE, SIDE)), expected)
