import numpy as np
import pytest
from rasterio import features

import zoo
from tests.support import Flood, boxes, small_model

RED = boxes()[..., 0] == 220
BLUE = boxes()[..., 2] == 220


def test_clicks_scribbles_and_undo_share_one_encoding():
    model = Flood()
    session = model.session(boxes())
    assert (session.click(30, 40) == RED).all()
    assert (session.scribble([(80, 40), (100, 70)]) == RED | BLUE).all()
    assert (session.undo() == RED).all()
    assert not session.undo().any()
    assert not session.undo().any()
    assert model.encodings == 1


@pytest.mark.parametrize("seed", range(4))
def test_a_click_keeps_its_label_whatever_the_network_says(seed):
    random, session, labels = np.random.default_rng(seed), small_model("agmsseg").session(boxes(45, 51)), {}
    for x, y, positive in random.integers(0, (6, 6, 2), (12, 3)).tolist():
        labels[y + 20, x] = bool(positive)
        for mask in (session.click(x, y + 20, positive), session.mask(crf=True)):
            assert {place: mask[place] for place in labels} == labels


def test_a_negative_first_click_selects_nothing():
    assert not small_model("agmsseg").session(boxes()).click(30, 40, positive=False).any()


@pytest.mark.parametrize("place", [(128, 5), (5, 96), (-0.1, 5), (float("nan"), 5), ("a", 5)])
def test_a_click_off_the_image_is_refused_and_changes_nothing(place):
    session = Flood().session(boxes())
    session.click(30, 40)
    with pytest.raises(zoo.ZooError, match="Give"):
        session.click(*place)
    assert (session.mask() == RED).all()
    assert not session.undo().any()


@pytest.mark.parametrize("seed", range(6))
def test_a_stroke_does_not_depend_on_its_sampling(seed):
    model, (a, b, c) = small_model("agmsseg"), np.random.default_rng(seed).uniform(-5, 100, (3, 2))
    dense = [*np.linspace(a, b, 57), *np.linspace(b, c, 3)]
    assert (model.session(boxes()).scribble([a, b, c]) == model.session(boxes()).scribble(dense)).all()


def test_the_outline_burns_back_to_the_mask():
    session = small_model("agmsseg").session(boxes())
    mask = session.scribble([(5, 5), (90, 8), (60, 70), (5, 5)])
    assert (features.rasterize([session.outline()], mask.shape) == mask).all()


def test_in_a_large_image_the_window_widens_with_the_object():
    image = np.zeros((2400, 2000, 3), np.uint8)
    image[1000:1800, 1200:1400] = 255
    mask = Flood().session(image).click(1300, 1400)
    assert (mask != image[..., 0].astype(bool)).sum() < 0.02 * mask.sum()


def test_a_small_image_is_enlarged_and_its_mask_is_not():
    image, model = boxes().astype(np.float32), small_model("agmsseg")
    image[:, :21] = np.nan
    model.network.classifier.bias.data += 1000
    seen = []
    model.network.encoder.register_forward_pre_hook(lambda _, images: seen.append(images[0].shape[-1]))
    mask = model.session(image, value_range=(0, 255)).click(30, 40)
    assert (seen, mask[:, :21].any(), mask[:, 22:].all()) == ([192], False, True)


def test_no_data_is_never_selected():
    image = boxes().astype(np.float32)
    image[:, :20] = np.nan
    mask = Flood().session(image, value_range=(0, 255)).click(30, 40)
    assert mask[20:60, 20:50].all()
    assert not mask[:, :20].any()


def test_a_session_scales_as_the_model_was_trained():
    model, image = Flood(), boxes().astype(np.uint16) * 4
    model.info = model.info.replace(value_range=[(0, 4000)] * 3)
    encoded = []
    model.encode = encoded.append
    model.session(image)
    assert encoded[0].max() == pytest.approx(220 * 4 / 4000)
