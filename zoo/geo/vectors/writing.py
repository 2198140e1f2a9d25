from zoo.geo.vector_io import DRIVERS, read_tags, write_layer, write_polygons  # noqa: F401
