import shutil
from statistics import mean, stdev

import pytest
from scipy import stats

import zoo
from tests.support import STORED
from zoo.evaluation.records import read_record, read_seeds

SHORT = {"trainer.max_steps": 4}


@pytest.fixture(scope="module", autouse=True)
def _quick_runs(skip_report):
    with pytest.MonkeyPatch.context() as patch:
        skip_report(patch)
        patch.setattr("zoo.evaluation.records._measure_throughput", lambda *_: None)
        patch.setattr("zoo.evaluation.records.BOOTSTRAP_RESAMPLES", 20)
        yield


@pytest.fixture(scope="module")
def seeds(tmp_path_factory, recipe, dataset, _quick_runs):
    folder = tmp_path_factory.mktemp("runs") / "three"
    zoo.fit(recipe, dataset, folder, seeds=[0, 1, 5], **SHORT)
    return folder


def test_one_record_has_the_mean_and_spread_of_all_seeds(seeds, dataset):
    each = [zoo.evaluate(seeds / f"seed-{seed}", dataset, split="val").miou for seed in (0, 1, 5)]
    record = read_record(seeds / "record.json")
    assert len(set(each)) == 3
    assert (record.seeds, record.by_seed["miou"]) == ([0, 1, 5], pytest.approx(each, abs=0.01))
    assert (record.scores["miou"].value, record.spread["miou"]) == pytest.approx((mean(each), stdev(each)), abs=0.01)


def test_resuming_keeps_finished_seeds_and_trains_the_rest_alike(seeds, recipe, dataset, tmp_path, cli):
    folder = shutil.copytree(seeds, tmp_path / "three")
    shutil.rmtree(folder / "seed-5")
    (folder / "seed-1" / "report.html").unlink()
    finished = (folder / "seed-0" / "model.safetensors").stat().st_mtime_ns
    assert "deviation" in cli("fit", recipe, "--data", dataset, "-o", folder, "--resume").out
    assert (folder / "seed-0" / "model.safetensors").stat().st_mtime_ns == finished
    assert read_record(folder / "record.json").by_seed == read_record(seeds / "record.json").by_seed


def test_two_records_are_compared_by_a_paired_test(seeds, dataset, tmp_path, cli):
    cli("evaluate", "--model", seeds, "--data", dataset, "--record", tmp_path / "a.json")
    first = read_record(tmp_path / "a.json")
    lower = [value - gain for value, gain in zip(first.by_seed["miou"], (1.0, 1.2, 1.3), strict=True)]
    first.model_copy(update={"by_seed": first.by_seed | {"miou": lower}}).write(tmp_path / "b.json")
    low, high = stats.ttest_rel(first.by_seed["miou"], lower).confidence_interval()
    rows = cli("compare", tmp_path / "a.json", tmp_path / "b.json").out.splitlines()
    assert rows[1].split()[-5:] == ["+1.17", "±", f"{(high - low) / 2:.2f}", "beats", "noise"]
    assert rows[2].endswith("within noise")
    assert "Score both on the same data" in cli("compare", tmp_path / "a.json", seeds, status=1).err


@pytest.mark.parametrize(
    ("words", "message"),
    [(["--seeds", "0,1"], "Carry on with --resume"), (["--seeds", "2,2"], "stands twice"), ([], "holds no run")],
)
def test_a_folder_of_seeds_is_kept(words, message, seeds, recipe, dataset, cli):
    assert message in cli("fit", recipe, "--data", dataset, "-o", seeds, *words, status=1).err
    assert read_seeds(seeds) == [0, 1, 5]


def test_a_stored_list_of_seeds_opens():
    assert read_seeds(STORED / "seeds_1") == [0, 1, 5]
