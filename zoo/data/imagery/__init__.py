"""Reading imagery: its bands, scaling and georeferencing."""
