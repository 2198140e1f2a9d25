import re
import sys
import types

import pytest
import tqdm.std

from zoo.utils.progress import progress, refresh_seconds


@pytest.fixture(autouse=True)
def _outside_a_notebook(monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # the manual's tests import it


def test_a_log_gets_its_first_lines_soon_and_then_few_with_true_counts(monkeypatch, capsys):
    now = [0]
    monkeypatch.setattr(tqdm.std, "time", lambda: now[0])
    for _ in progress(range(200)):
        now[0] += 1
    assert [int(count) for count in re.findall(r"(\d+)/200", capsys.readouterr().err)][:7] == [3, 5, 9, 17, 33, 63, 93]


def test_a_notebook_is_refreshed_as_a_terminal_is(monkeypatch, capsys):
    assert refresh_seconds() == 30
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    assert refresh_seconds() < 1
