from zoo.analysis.comparison import assess  # noqa: F401
