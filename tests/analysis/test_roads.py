from collections import Counter

import numpy as np
import pytest
import shapely
from rasterio import Affine
from shapely import LineString, box

import zoo
from tests.analysis.conftest import blobs, in_pixels
from tests.support import UTM, Brightest, write_raster

SIZE = (400, 400)


def road(*points, width=24):
    return LineString(points).buffer(width / 2, cap_style="flat")


def degrees(features):
    return sorted(Counter(line.coords[end] for line in features.shapes for end in (0, -1)).values())


@pytest.mark.parametrize("window", [1024, 100])
def test_a_crossroads_is_four_lines_with_one_node(extract, monkeypatch, window):
    monkeypatch.setattr("zoo.analysis.class_raster.WINDOW_SIZE", window)
    axes = [[(-20, 180), (420, 230)], [(220, -20), (170, 420)]]
    found = extract("road", [road(*axis) for axis in axes], size=SIZE)
    assert degrees(found) == [1, 1, 1, 1, 4]
    assert shapely.MultiLineString(axes).buffer(4).covers(shapely.union_all(in_pixels(found)))
    assert sum(found.fields["length_m"]) == pytest.approx(2 * 402.6 * 0.3, rel=0.02)
    assert found.fields["width_m"] == pytest.approx([7.2] * 4, abs=0.35)
    assert repr(found).startswith("road: 4 lines, 24")


def test_bumps_and_cars_leave_no_spurs_or_loops(extract):
    bumpy = [
        road((-20, 200), (420, 200), width=30),
        box(100, 170, 120, 190),
        box(250, 210, 265, 232),
        box(20, 20, 45, 45),
    ]
    found = extract("road", bumpy, others=[box(180, 195, 195, 202)], third="vehicle", size=SIZE)
    assert degrees(found) == [1, 1]


def test_a_line_runs_on_where_road_narrowly_loses_and_its_faint_margin_adds_no_width(tmp_path):
    image = np.full((*SIZE, 3), (20, 220, 20), np.uint8)
    image[180:220] = (119, 121, 20)
    image[188:212, :130] = image[188:212, 250:] = (220, 20, 20)
    scene = write_raster(tmp_path / "scene.tif", image, **UTM)
    found = zoo.extract("road", scene, model=Brightest(classes=["road", "tree", "water"]))
    assert found.fields["length_m"] == pytest.approx([120], rel=0.03)
    assert found.fields["width_m"] == pytest.approx([7.2], abs=0.35)


@pytest.mark.parametrize(("gap", "cover", "lines"), [(40, "shadow", 1), (40, "building", 2), (120, "shadow", 2)])
def test_only_a_short_gap_is_bridged_and_not_through_a_house(extract, gap, cover, lines):
    hidden = box(150, 150, 150 + gap, 250)
    assert len(extract("road", [road((-20, 200), (420, 200))], others=[hidden], third=cover, size=SIZE)) == lines


def test_a_side_road_is_led_on_to_the_main_one(extract):
    found = extract("road", [road((-20, 100), (420, 100)), road((200, 140), (200, 420))], size=SIZE)
    assert degrees(found) == [1, 1, 1, 3]


def test_a_ring_road_and_an_empty_scene(extract):
    (ring,) = extract("road", [shapely.Point(200, 200).buffer(120).exterior.buffer(12)], size=SIZE).shapes
    assert ring.is_closed
    assert ring.length == pytest.approx(2 * np.pi * 36, rel=0.02)
    assert len(extract("road", [], output="none.gpkg")) == 0


@pytest.mark.parametrize("seed", range(3))
def test_lines_through_any_blobs_are_sound(extract, seed):
    found = extract("river", blobs(seed), size=(150, 170), shape="lines", min_area=5)
    assert shapely.is_valid(found.shapes).all()
    assert min(found.fields["width_m"]) > 0
    assert box(0, 0, 170, 150).covers(shapely.union_all(in_pixels(found)))


def test_a_road_across_the_antimeridian_is_cut_in_geojson(extract):
    place = {"crs": "EPSG:32660", "transform": Affine(0.3, 0, 833_950, 0, -0.3, 100)}
    (line,) = extract("road", [road((-20, 100), (420, 100))], place=place, output="roads.geojson").shapes
    assert sorted(round(part.centroid.x) for part in line.geoms) == [-180, 180]
