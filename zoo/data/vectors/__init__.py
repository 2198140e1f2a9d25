"""Tracing rasters into polygons, and writing those."""
