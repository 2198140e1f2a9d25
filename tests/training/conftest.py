import json

import pytest


@pytest.fixture(scope="session")
def skip_report():
    """Returns a function that replaces the report, whose figures take longer than a short run, with its curves."""

    def write_curves(path, model, datamodule, curves, *_):
        path.write_text(json.dumps(curves))

    return lambda patch: patch.setattr("zoo.training.run.write_report", write_curves)


@pytest.fixture
def no_report(skip_report, run, monkeypatch):
    """Asks for `run` first, since that is shared with tests that read its report."""
    skip_report(monkeypatch)
