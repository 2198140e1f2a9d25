"""MSRIN (Cui et al. 2019): segmentation at two scales, a caption, and a mask for each of its nouns.

A *region* is a large part of a tile, labelled with the class of its main object. An *object* is all the pixels of one
class within one region.
"""
