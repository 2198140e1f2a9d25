"""The saved-model format, and resolving a name to a model."""
