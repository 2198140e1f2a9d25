from zoo.analysis.roads import skeleton_lines  # noqa: F401
