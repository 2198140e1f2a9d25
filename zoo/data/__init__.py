"""Datasets: their descriptions, label formats, and the DataModule that turns them into batches."""
