import numpy as np

import zoo
from tests.support import patches, write_dataset, write_picture
from zoo.data.loading.chips import CHIP
from zoo.training.report import classes
from zoo.training.start import _joined


def test_no_sample_is_a_sliver_or_both_best_and_worst(run, tmp_path, monkeypatch):
    data = write_dataset(tmp_path / "data", [("train", 2)])
    image, labels = patches(CHIP + 30, 2 * CHIP)
    write_picture(data / "val" / "images" / "wide.png", image)
    write_picture(data / "val" / "masks" / "wide.png", labels)
    shown, draw = [], classes.contact_sheet

    def contact_sheet(panels, *arguments, **options):
        shown.extend(panels[::3])
        return draw(panels, *arguments, **options)

    monkeypatch.setattr(classes, "contact_sheet", contact_sheet)
    zoo.fit("finetune", data, tmp_path / "run", start_from=run, trainer={"max_steps": 1})
    assert [picture.shape for _, picture in shown] == [(CHIP, CHIP, 3)] * 2
    assert not np.array_equal(shown[0][1], shown[1][1])


def test_a_card_credits_each_earlier_dataset_once():
    once = _joined("[a] One.", "[a, b] One. [c] Two. Earlier weights: Three.")
    assert once == "[a] One. Earlier weights: [c] Two. Three."
    assert _joined(once, "[d] Four. Earlier weights: Earlier weights: Three.") == f"{once} [d] Four."
