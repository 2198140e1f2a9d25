from tests.geo.test_scaling import LANDSAT, PLAIN, SENTINEL_2, write_stored  # noqa: F401
