import numpy as np
import pytest
import shapely
from rasterio import features

from zoo.geo.polygonize import polygonize


def noise(seed, fractions):
    return np.random.default_rng(seed).choice(np.uint8([0, 7, 255]), (41, 53), p=fractions)


def traced(labels, weights=None):
    def read(strip):
        return labels[strip.toslices()], None if weights is None else weights[strip.toslices()]

    return list(polygonize(labels.shape, read))


@pytest.mark.parametrize("rows", [1, 7, 100])
@pytest.mark.parametrize("fractions", [(0.7, 0.3, 0), (0.4, 0.3, 0.3), (0.65, 0, 0.35), (1, 0, 0), (0, 0, 1)])
def test_the_polygons_are_gdals_however_the_strips_fall(monkeypatch, rows, fractions):
    monkeypatch.setattr("zoo.geo.polygonize.STRIP_PIXELS", 53 * rows)
    labels, weights = noise(rows, fractions), np.random.default_rng(0).integers(0, 255, (41, 53))
    batches = traced(labels, weights)
    found = [row for batch in batches for row in zip(batch.polygons, batch.values, batch.weights, strict=True)]
    expected = [(shapely.geometry.shape(shape), value) for shape, value in features.shapes(labels, labels != 255)]
    assert sorted((shape.wkt, value) for shape, value, _ in found) == sorted((s.wkt, value) for s, value in expected)
    for shape, _, weight in found[::10]:
        assert weight == weights[features.rasterize([shape], labels.shape) == 1].sum()
    for index, batch in enumerate(batches):
        assert all(shape.bounds[1] >= batch.top for later in batches[index + 1 :] for shape in later.polygons)


def test_a_region_past_the_limit_is_cut_and_loses_nothing(monkeypatch):
    labels = noise(0, (0.8, 0.15, 0.05))
    monkeypatch.setattr("zoo.geo.polygonize.STRIP_PIXELS", 53 * 2)
    whole = [shape for batch in traced(labels) for shape in batch.polygons[batch.values == 7]]
    monkeypatch.setattr("zoo.geo.polygonize.MAX_CORNERS", 200)
    polygons, values, *_ = (np.hstack(column) for column in zip(*traced(labels), strict=True))
    assert shapely.is_valid(polygons).all()
    assert 200 < shapely.get_num_coordinates(polygons).max() < 400
    assert shapely.area(polygons).sum() == (labels != 255).sum()
    assert (features.rasterize(zip(polygons, values, strict=True), labels.shape, fill=255) == labels).all()
    assert set(polygons[values == 7]) == set(whole)
