"""One folder per paper. The registry finds each `module.py` without importing it."""
