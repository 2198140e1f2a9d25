"""One folder per paper. Its `module.py` defines the registered model."""
