from tests.geo.test_georeference import PLACES  # noqa: F401
