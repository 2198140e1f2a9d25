from zoo.analysis.regularization import square  # noqa: F401
