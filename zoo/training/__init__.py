"""Training: a recipe becomes a Lightning Trainer, which writes a run folder with a model and a report."""
