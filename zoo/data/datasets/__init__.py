"""Describing a dataset, finding its files, and pairing images with labels."""
