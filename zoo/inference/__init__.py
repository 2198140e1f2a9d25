"""Mapping scenes of any size: tiling, blending and the files that come out."""
