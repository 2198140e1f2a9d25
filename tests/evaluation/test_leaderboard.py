import json
import re
import shutil

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper
from PIL import Image
from scipy import stats

import zoo
from tests.support import ROOT, STORED, write_picture
from zoo.evaluation import leaderboard, records
from zoo.evaluation.claims import Arm, claim_tables, difference
from zoo.evaluation.protocols import run_evaluation
from zoo.evaluation.records import Interval, read_record
from zoo.hub import catalog


@pytest.fixture(scope="module", autouse=True)
def _time_briefly():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(records, "TIMING_ROUNDS", 1)
        patch.setattr(records, "REFERENCE_MODEL", STORED / "run_1")
        yield


@pytest.fixture(scope="module")
def record(run, dataset, _time_briefly):
    return records.make_record([run_evaluation(run, dataset)])


def test_a_run_and_its_own_maps_get_one_score_in_one_table(cli, run, dataset, tmp_path):
    cli("predict", dataset / "test" / "images", "-o", tmp_path / "maps", "--model", run, "--precision", "fp32")
    joining = "--data", dataset, "--record", tmp_path / "results"
    cli("evaluate", "--model", run, *joining)
    cli("evaluate", "--model", tmp_path / "maps", *joining, "--name", "<b>a|b</b> $x")
    assert "exists" in cli("evaluate", "--model", run, *joining, status=1).err
    theirs, ours = sorted(map(read_record, (tmp_path / "results").iterdir()), key=lambda own: own.name)
    assert (theirs.benchmark, theirs.scores, theirs.classes) == (ours.benchmark, ours.scores, ours.classes)
    assert ours.scores["miou"].value == zoo.evaluate(run, dataset).headline()["miou"]
    assert (ours.parameters, theirs.parameters) == (sum(own.numel() for own in zoo.load(run).parameters()), None)

    theirs.model_copy(update={"throughput": 2.0}).write(tmp_path / "results" / "timed.json")
    cli("leaderboard", "--records", tmp_path / "results", "-o", tmp_path)
    markdown, page = ((tmp_path / f"leaderboard.{kind}").read_text(encoding="utf-8") for kind in ("md", "html"))
    assert (markdown.count("\n## "), page.count("<table>"), page.count("data:image/png")) == (1, 1, 1)
    assert "<b>" not in markdown + page
    assert "&lt;b&gt;a\\|b" in markdown
    assert "<td>&lt;b&gt;a|b&lt;/b&gt; $x</td>" in page


def test_each_table_says_how_to_get_its_data():
    remarks = {
        table.title: table.remark for table in leaderboard.rankings(records.read_records(records.RESULTS_FOLDER))
    }
    assert '"zoo download tokyo"' in remarks["Segmentation: tokyo"]
    assert "You cannot get it" in remarks["Segmentation: world"]
    assert all(re.search("zoo download|Get .* publisher|You cannot get", remark) for remark in remarks.values())


def test_the_fingerprint_follows_the_labels_and_not_the_files(run, dataset, tmp_path):
    def fingerprint(folder):
        return records.fingerprint_labels([run_evaluation(run, folder)])

    copy = shutil.copytree(dataset, tmp_path / "copy")
    path = next((copy / "test" / "masks").iterdir())
    mask = np.array(Image.open(path))
    path.unlink()
    write_picture(path.with_suffix(".tif"), mask)
    assert fingerprint(copy) == fingerprint(dataset)
    mask[0, 0] = (mask[0, 0] + 1) % 3
    write_picture(path.with_suffix(".tif"), mask)
    assert fingerprint(copy) != fingerprint(dataset)


def test_the_interval_of_a_mean_is_the_textbooks():
    values = np.random.default_rng(1).normal(50, 10, 400)
    found = records.bootstrap(np.c_[values, np.ones(400)], lambda total: {"mean": total[0] / total[1]})["mean"]
    assert found == pytest.approx(values.mean() + np.array([0, -1.96, 1.96]) * values.std() / 20, abs=0.1)


def test_predicted_masks_cannot_pass_over_anything(dataset, tmp_path):
    masks = shutil.copytree(dataset / "test" / "masks", tmp_path / "masks")
    assert zoo.evaluate(masks, dataset).miou == 100
    path = next(masks.iterdir())
    for mask, message in [(np.full((64, 64), 255), "value 255 on labelled"), (np.zeros((32, 64)), "is 64×32 pixels")]:
        write_picture(path, mask.astype(np.uint8))
        with pytest.raises(zoo.ZooError, match=message):
            zoo.evaluate(masks, dataset)
    path.unlink()
    with pytest.raises(zoo.ZooError, match="lacks 1 of the split's 2 masks"):
        zoo.evaluate(masks, dataset)


def test_an_onnx_file_scores_as_its_run(dataset):
    graph, model = (zoo.evaluate(STORED / name, dataset) for name in ("graph_1.onnx", "run_1"))
    assert graph.miou == pytest.approx(model.miou, abs=0.02)


def write_graph(path, filters, stride=1):
    """Another program's network: one convolution, with names of its own and a fixed size."""
    ends = [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, 3, 64, 64]) for name in "xy"]
    weights = numpy_helper.from_array(np.float32(filters)[..., None, None], "w")
    node = helper.make_node("Conv", ["x", "w"], ["y"], strides=[stride, stride])
    graph = helper.make_graph([node], "theirs", ends[:1], ends[1:], [weights])
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)]), path)
    return path


def test_another_programs_onnx_file_joins(cli, dataset, tmp_path):
    for image in (dataset / "test" / "images").iterdir():
        write_picture(tmp_path / "masks" / f"{image.stem}.png", np.array(Image.open(image)).argmax(2).astype(np.uint8))
    brightest = write_graph(tmp_path / "a.onnx", np.eye(3))
    cli("evaluate", "--model", brightest, "--data", dataset, "--record", tmp_path / "a.json")
    record = read_record(tmp_path / "a.json")
    assert (record.name, record.parameters) == ("a.onnx", 9)
    assert record.scores["miou"].value == zoo.evaluate(tmp_path / "masks", dataset).headline()["miou"] > 50
    for filters, stride in [(np.eye(3), 2), (np.eye(3)[:2], 1)]:
        with pytest.raises(zoo.ZooError, match=r"\(3, 64, 64\) logits are needed"):
            zoo.evaluate(write_graph(tmp_path / "b.onnx", filters, stride), dataset)


def test_the_check_fails_where_a_record_is_off_or_nothing_is_scored(cli, record, run, dataset, tmp_path, monkeypatch):
    shutil.copytree(run, tmp_path / "shipped" / "scattnet_v2" / "mine")
    shutil.copytree(dataset, tmp_path / "data" / record.benchmark.dataset)
    monkeypatch.setattr(catalog, "SHIPPED", tmp_path / "shipped")
    monkeypatch.setattr(
        leaderboard,
        "run_evaluation",
        lambda model, folder, _, split, **options: run_evaluation(model, folder, None, split, **options),
    )

    def check(status, *skip, data="data", **changes):
        record.model_copy(update={"shipped": "scattnet_v2:mine"} | changes).write(tmp_path / "results" / "a.json")
        words = "--records", tmp_path / "results", "--data", tmp_path / data, "--check", *skip
        return "".join(cli("leaderboard", *words, status=status))

    assert check(0).split()[:2] == ["ok", "scattnet_v2:mine"]
    assert "recorded" in check(1, scores={"miou": Interval(record.scores["miou"].value + 0.3, 0, 100)})
    assert "other weights" in check(1, sha256="0")
    assert "other ids or masks" in check(1, benchmark=record.benchmark.model_copy(update={"fingerprint": "0" * 16}))
    assert "no record" in check(1, shipped="")
    assert "nothing was scored" in check(1, data="results")
    assert "as asked" in check(1, "--skip", f"scattnet_v2:mine@{record.benchmark.dataset}")
    assert "as asked" not in check(0, "--skip", "scattnet_v2:mine@another")


def test_a_claim_is_judged_beside_its_seeds(record, tmp_path):
    for name, values in {"a": [60, 62, 61], "b": [50, 51, 52], "c": [58, 64, 58]}.items():
        for seed, value in enumerate(values):
            own = record.model_copy(update={"name": name, "scores": {"miou": Interval(value, 0, 100)}})
            own.write(tmp_path / "claims" / f"{name}{seed}.json")
    claims = [{"part": "", "full": full, "ablated": ablated} for full, ablated in ("ab", "ba", "ac", "ad")]
    (tmp_path / "claims.yaml").write_text(json.dumps({"claims": claims, "reported": []}))
    assert [[cell.text for cell in row[3:7]] for row in claim_tables(tmp_path, [])[0].rows] == [
        ["61.0 ± 1.0", "51.0 ± 1.0", "+10.0", "helps"],
        ["51.0 ± 1.0", "61.0 ± 1.0", "-10.0", "harms"],
        ["61.0 ± 1.0", "60.0 ± 3.5", "+1.0", "within noise"],
        ["", "", "", "not measured"],
    ]


def test_a_gain_counts_where_welchs_test_says_so():
    random = np.random.default_rng(0)
    verdicts = []
    for _ in range(200):
        arms = [random.normal(mean, random.uniform(0.2, 2), random.integers(2, 4)) for mean in (0, 3)]
        unpaired = (Arm([None] * len(arm), [Interval(value, 0, 0) for value in arm]) for arm in arms)
        verdicts.append(difference(*unpaired).beats_noise)
        assert verdicts[-1] == (stats.ttest_ind(*arms, equal_var=False).pvalue < 0.05)
    assert 40 < sum(verdicts) < 160


def test_the_pages_in_the_docs_show_todays_records(cli, tmp_path, monkeypatch):
    def without_charts(path):
        return re.sub(r" *<img .*\n", "", path.read_text(encoding="utf-8"))

    monkeypatch.setattr(
        leaderboard, "plot_score_by_speed", lambda *_: None
    )  # their bytes depend on matplotlib's version
    cli("leaderboard", "-o", tmp_path)
    assert (tmp_path / "leaderboard.md").read_bytes() == (ROOT / "docs" / "leaderboard.md").read_bytes()
    assert without_charts(tmp_path / "leaderboard.html") == without_charts(ROOT / "docs" / "leaderboard.html")
