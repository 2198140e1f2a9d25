"""Rasters, masks, dataset descriptions, crops and augmentation."""
