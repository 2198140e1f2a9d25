from tests.geo.test_georeference import POINTS  # noqa: F401
