from zoo.geo.scene import Clipped, Imagery  # noqa: F401
