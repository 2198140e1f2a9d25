from zoo.analysis.extractor import ExtractOptions, Extractor, FeatureOutputs, trace_map  # noqa: F401
