"""Raster and vector I/O through GDAL: bands, scaling, georeferencing and mosaics. Nothing here imports torch."""
