"""Box labels, and their place on an image."""
