"""MSRIN: maps at two scales, a caption, and a mask for each of its nouns.

A *region* is a large part of a tile, with the class of its main object. An *object* is all of one class in one region.
"""
