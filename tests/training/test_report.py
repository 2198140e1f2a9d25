import base64
import io
import re
import shutil

import numpy as np
import pytest
from PIL import Image

import zoo
from tests.support import patches, write_dataset, write_picture
from zoo.data.chips import CHIP_SIZE
from zoo.hub.transfer import join_terms
from zoo.training import report


def test_no_sample_is_a_sliver_or_both_best_and_worst(run, tmp_path, monkeypatch):
    data = write_dataset(tmp_path / "data", [("train", 2)])
    image, labels = patches(CHIP_SIZE + 30, 2 * CHIP_SIZE)
    write_picture(data / "val" / "images" / "wide.png", image)
    write_picture(data / "val" / "masks" / "wide.png", labels)
    shown, draw = [], report.plot_contact_sheet

    def contact_sheet(panels, *arguments, **options):
        shown.extend(panels[::3])
        return draw(panels, *arguments, **options)

    monkeypatch.setattr(report, "plot_contact_sheet", contact_sheet)
    zoo.fit("finetune", data, tmp_path / "run", start_from=run, **{"trainer.max_steps": 1, "data.batch_size": 2})
    assert [picture.shape for _, picture in shown] == [(CHIP_SIZE, CHIP_SIZE, 3)] * 2
    assert not np.array_equal(shown[0][1], shown[1][1])


def test_a_card_credits_each_earlier_dataset_once():
    once = join_terms("[a] One.", "[a, b] One. [c] Two. Earlier weights: Three.")
    assert once == "[a] One. Earlier weights: [c] Two. Three."
    assert join_terms(once, "[d] Four. Earlier weights: Earlier weights: Three.") == f"{once} [d] Four."


def test_a_class_that_is_never_found_is_named_and_no_accuracy_is_printed(recipe, dataset, tmp_path, cli):
    data = shutil.copytree(dataset, tmp_path / "data")
    for path in data.glob("*/masks/*.png"):
        mask = np.array(Image.open(path))
        mask[20:22, 20:26] = 3  # nothing in the image shows it
        write_picture(path, mask)
    (data / "dataset.yaml").write_text("classes: [red, green, blue, mine]")
    printed = cli("fit", recipe, "--data", data, "-o", tmp_path / "run", "--trainer.max_steps", 20)
    assert "never finds mine," in printed.err.splitlines()[-1]
    assert "accuracy" not in printed.out
    assert "never finds mine," in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


def test_the_report_stands_alone_and_keeps_text_as_text(recipe, dataset, tmp_path):
    description = tmp_path / "names.yaml"
    description.write_text("name: <u>\nclasses: ['<script>', '$\\x$', 'a&b']")
    model = zoo.fit(recipe, dataset, tmp_path / "run", **{"data.dataset": description, "trainer.max_steps": 3})
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert not re.search("<script|<u>|href=|https?:", page)
    assert "&lt;script&gt;" in page
    assert float(re.search(r"mIoU ([\d.]+)", page)[1]) == pytest.approx(model.info.scores["val"]["miou"], abs=0.6)
    sources = re.findall('src="(.*?)"', page)
    pictures = [Image.open(io.BytesIO(base64.b64decode(s.removeprefix("data:image/png;base64,")))) for s in sources]
    assert [picture.format for picture in pictures] == ["PNG"] * 3
