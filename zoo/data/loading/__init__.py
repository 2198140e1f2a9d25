"""From a dataset to batches: chips, crops, augmentation and loaders."""
