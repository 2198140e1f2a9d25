from zoo.geo.geometry import cut, polygons_of, repair, single_parts, trace  # noqa: F401
