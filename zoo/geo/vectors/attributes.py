from zoo.geo.vector_io import Column, from_arrow  # noqa: F401
