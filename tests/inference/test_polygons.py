import pyogrio.raw
import pytest
import shapely

from tests.support import UTM, Brightest, patches, write_raster
from zoo.geo import polygonize


@pytest.mark.parametrize("suffix", [".gpkg", ".geojson"])
def test_many_batches_make_the_file_that_one_makes(suffix, tmp_path, monkeypatch):
    image, model = write_raster(tmp_path / "a.tif", patches()[0], **UTM), Brightest(classes=["ä", '"]}', "c"])
    model.predict(image, polygons=tmp_path / f"one{suffix}")
    monkeypatch.setattr(polygonize, "STRIP_PIXELS", 200)
    model.predict(image, polygons=tmp_path / f"many{suffix}")
    one, many = (pyogrio.raw.read(tmp_path / f"{name}{suffix}") for name in ("one", "many"))
    assert one[0]["crs"] == many[0]["crs"]
    one_set, many_set = (
        sorted(zip(shapely.to_wkb(shapely.normalize(shapely.from_wkb(read[2]))), read[3][0], strict=True))
        for read in (one, many)
    )
    assert one_set == many_set
    assert set(many[3][0]) == {"ä", '"]}', "c"}
