"""Box labels: the formats that they come in, and their place on an image."""
