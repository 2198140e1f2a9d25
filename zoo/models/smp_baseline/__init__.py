"""Baselines from segmentation-models-pytorch."""
