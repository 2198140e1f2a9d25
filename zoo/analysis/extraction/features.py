from zoo.analysis.extractor import Features  # noqa: F401
