"""Scores that torchmetrics lacks."""
