from functools import cache

import numpy as np
import pytest
import torch
from rasterio import features
from rasterio.windows import Window

import zoo
from tests.support import Flood, boxes, small_model
from zoo.geo.scene import Scene
from zoo.metrics.clicks import iou
from zoo.ops.boxes import bounds_to_corners
from zoo.tasks.interactive.views import EncodedView, View

RED = boxes()[..., 0] == 220
BLUE = boxes()[..., 2] == 220


@cache
def untrained_model():
    return small_model("agmsseg")


def test_clicks_scribbles_and_undo_share_one_encoding():
    model = Flood()
    session = model.session(boxes())
    assert (session.click(30, 40) == RED).all()
    assert (session.scribble([(80, 40), (100, 70)]) == RED | BLUE).all()
    assert (session.undo() == RED).all()
    assert not session.undo().any()
    assert not session.undo().any()
    assert model.encodings == 1


@pytest.mark.parametrize("seed", range(2))
def test_a_click_keeps_its_label_whatever_the_network_says(seed):
    session = untrained_model().session(boxes(45, 51))
    clicked = {}
    for x, y, positive in np.random.default_rng(seed).integers((0, 20, 0), (6, 26, 2), (12, 3)).tolist():
        clicked[y, x] = bool(positive)
        for mask in (session.click(x, y, positive), session.mask(crf=True)):
            assert {pixel: mask[pixel] for pixel in clicked} == clicked


def test_a_negative_first_click_selects_nothing():
    assert not untrained_model().session(boxes()).click(30, 40, positive=False).any()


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
    a, b, c = np.random.default_rng(seed).uniform(-5, 100, (3, 2))
    session = untrained_model().session(boxes())
    sparse = session.scribble([a, b, c])
    session.reset()
    dense = session.scribble([*np.linspace(a, b, 57), *np.linspace(b, c, 3)])
    np.testing.assert_array_equal(dense, sparse)


def test_the_outline_burns_back_to_the_mask():
    session = untrained_model().session(boxes())
    mask = session.scribble([(5, 5), (90, 8), (60, 70), (5, 5)])
    assert (features.rasterize([session.outline()], mask.shape) == mask).all()


@pytest.mark.parametrize("max_zoom", [1, 3])
def test_in_a_large_image_the_window_widens_with_the_object(max_zoom):
    image = np.zeros((2400, 2000, 3), np.uint8)
    image[1000:1800, 1200:1400] = 255
    mask = Flood(max_zoom=max_zoom).session(image).click(1300, 1400)
    assert iou(image[..., 0] > 0, mask) > 98


def test_a_small_image_is_enlarged_and_its_mask_is_not():
    image, model = boxes().astype(np.float32), small_model("agmsseg")
    image[:, :21] = np.nan
    model.network.classifier.bias.data += 1000
    seen = []
    model.network.encoder.register_forward_pre_hook(lambda _, images: seen.append(images[0].shape[-1]))
    mask = model.session(image, value_range=(0, 255)).click(30, 40)
    assert seen == [192]
    assert not mask[:, :21].any()
    assert mask[:, 22:].all()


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


def test_a_box_selects_what_is_in_it_and_clicks_correct_that():
    session = Flood().session(boxes())
    assert (session.box(5, 15, 55, 65) == RED).all()
    assert (session.click(90, 50) == RED | BLUE).all()
    assert (session.undo() == RED).all()
    assert session.box(20, 30, 40, 50).sum() == 20 * 20  # the last box counts, and cuts off what leaks


@pytest.mark.parametrize("box", [(5, 5, 5, 40), (200, 5, 300, 40), (5, 5, float("inf"), 40)])
def test_an_empty_box_is_refused(box):
    with pytest.raises(zoo.ZooError, match="Give"):
        Flood().session(boxes()).box(*box)


def test_a_model_without_boxes_names_one_with():
    with pytest.raises(zoo.ZooError, match="Use the model agmsseg"):
        Flood(takes_boxes=False).session(boxes()).box(5, 15, 55, 65)


def test_a_small_object_gets_a_close_up_which_later_clicks_share():
    image, model = np.zeros((700, 900, 3), np.uint8), Flood(max_zoom=3)
    image[400:424, 610:630] = 255
    encoded_widths = []
    model.encode = lambda images: encoded_widths.append(images.shape[-1])
    session = model.session(image)
    assert iou(image[..., 0] > 0, session.click(615, 410)) > 85
    assert iou(image[..., 0] > 0, session.click(625, 420)) > 85
    assert encoded_widths == [256, 3 * 36]


def test_a_click_far_from_a_close_up_adds_to_the_object():
    image = np.zeros((700, 900, 3), np.uint8)
    image[400:440, 610:650] = image[100:140, 310:350] = 255
    session = Flood(max_zoom=3).session(image)
    session.click(615, 410)
    assert iou(image[..., 0] > 0, session.click(320, 120)) > 95


def plane_at_cell_centres(encoded, stride):
    """Return a plane over the scene's pixels, sampled at the centres of a view's cells."""
    window, zoom = encoded.view.window, encoded.view.zoom
    rows, columns = (np.indices(encoded.unmarked.marks.shape) + 0.5) * stride
    rows = window.row_off + rows * window.height / round(window.height * zoom)
    columns = window.col_off + columns * window.width / round(window.width * zoom)
    return torch.from_numpy(0.1 * rows - 0.03 * columns).float()[None, None]


@pytest.mark.parametrize("seed", range(4))
@torch.no_grad()
def test_logits_keep_their_position_from_one_view_to_another(seed):
    rng, model = np.random.default_rng(seed), untrained_model()
    window = Window(*rng.integers(20, 45, 4).tolist())
    with Scene(boxes(), model.info.bands) as scene:
        whole = EncodedView(model, scene, View(Window(0, 0, 128, 96), step=1, zoom=1.5, extent=1))
        close_up = EncodedView(model, scene, View(window, step=1, zoom=rng.uniform(2, 3), extent=0))
    whole_logits = plane_at_cell_centres(whole, model.stride)
    close_logits = plane_at_cell_centres(close_up, model.stride)
    torch.testing.assert_close(close_up.resample_logits(whole_logits, whole), close_logits, atol=1e-3, rtol=0)
    assert whole.resample_logits(close_logits, close_up)[0, 0, 0, 0] < -5  # outside the close-up


@pytest.mark.parametrize(("height", "width"), [(40, 64), (41, 63)])
@torch.no_grad()
def test_tta_is_the_mean_of_the_answers_for_a_view_and_its_rotation(height, width):
    model = small_model("agmsseg", takes_boxes=True)
    for projection in model.network.box_guides:
        projection.weight.normal_()
    image = np.random.default_rng(0).integers(256, size=(height, width, 3), dtype=np.uint8)
    padded = np.pad(image, [(0, height % 2), (0, width % 2), (0, 0)], mode="edge")
    marks = np.zeros((len(padded) // 2, 32), np.int8)
    marks[5, 8], marks[15, 20] = 1, -1
    previous = torch.randn(1, 1, *marks.shape)

    def answer(image, marks, box, previous, tta=False):
        with Scene(image, model.info.bands) as scene:
            encoded = EncodedView(model, scene, View(Window(0, 0, *scene.shape[::-1]), 1, 1, 0), tta)
        guidance = encoded.unmarked.with_marks(marks)._replace(box=bounds_to_corners(np.array(box, float)))
        return encoded.respond(guidance, previous)

    plain = answer(image, marks, [6, 4, 30, 25], previous)
    rotated_box = [34, len(padded) - 25, 58, len(padded) - 4]
    rotated = answer(padded[::-1, ::-1].copy(), np.flip(marks).copy(), rotated_box, previous.flip(2, 3))
    averaged = answer(image, marks, [6, 4, 30, 25], previous, tta=True)
    assert (averaged - plain).abs().max() > 0.01
    torch.testing.assert_close(averaged, (plain + rotated.flip(2, 3)) / 2, atol=1e-4, rtol=1e-3)
