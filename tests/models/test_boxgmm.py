import csv
from collections import deque

import lightning
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import ndimage

import zoo
from tests.box_support import discs, write_box_dataset
from tests.models.support import fit_on_batch, semantic_models, to_images
from tests.support import SMALL, small_model
from zoo.metrics.clicks import iou
from zoo.ops.boxes import Boxes, Patch
from zoo.tasks.supervision.box_masks import (
    NetworkOutputs,
    follow_boundary,
    generate_masks,
    normalize_channels,
    project_pca,
    resample,
)
from zoo.tasks.supervision.box_settings import PAPER_SETTINGS, GeneratorSettings
from zoo.tasks.supervision.boxes import tightness_loss
from zoo.training.recipe import read_recipe


def discs_and_boxes(seed=0):
    image, labels, found = discs(seed)
    rows = np.array(found)
    return to_images(image), labels, Boxes.from_array(rows[:, :4], rows[:, 4])


def box_batch():
    images, _, boxes = discs_and_boxes()
    bounds = torch.from_numpy(boxes.corners[None, :, [0, 2]]).flatten(2)
    return {"image": images, "boxes": bounds, "labels": torch.from_numpy(boxes.labels)[None]}


def with_a_work_list(mask, target):
    """Figure 3 of the paper, step by step."""

    def neighbours(y, x):
        around = ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1))
        return [(v, u) for v, u in around if 0 <= v < mask.shape[0] and 0 <= u < mask.shape[1]]

    mask = mask.copy()
    listed = deque(cell for cell in np.ndindex(mask.shape) if any(mask[n] != mask[cell] for n in neighbours(*cell)))
    while listed:
        cell = listed.popleft()
        if mask[cell] != target[cell]:
            mask[cell] = target[cell]
            listed.extend(neighbours(*cell))
    return mask


@pytest.mark.parametrize("seed", range(8))
def test_the_boundary_moves_as_with_a_plain_work_list(seed):
    random = np.random.default_rng(seed)
    mask, target = (ndimage.gaussian_filter(random.normal(size=(24, 31)), blur) > 0 for blur in (4, 1))
    expected = with_a_work_list(mask, target)
    assert (expected != target).any()
    np.testing.assert_array_equal(follow_boundary(mask, target), expected)


def test_each_channel_is_scaled_by_its_range_inside_the_border():
    maps = F.pad(torch.tensor([[[[2.0, 4], [6, 10]], [[-1, 0], [0, 0]]]]), (1, 1, 1, 1), value=99)
    assert normalize_channels(maps, border=1)[0, :, 1:-1, 1:-1].flatten(1).tolist() == [[0, 0.25, 0.5, 1], [0, 1, 1, 1]]
    assert normalize_channels(maps, border=1).max() == 1


def test_projection_finds_the_principal_axes():
    maps = torch.einsum("cd,bdhw->bchw", torch.randn(40, 3) * torch.tensor([9, 3, 1]), torch.randn(1, 3, 20, 20))
    expected = torch.linalg.eigvalsh(maps[0].flatten(1).cov())[-3:]
    torch.testing.assert_close(project_pca(maps, 3)[0].flatten(1).cov(), expected.diag(), atol=0.05, rtol=1e-3)


@pytest.mark.parametrize(("coarse", "fine"), [(4, 1), (8, 4), (1, 1)])
def test_resampling_is_torchs_bilinear(coarse, fine):
    values = torch.rand(1, 1, 64 // coarse, 64 // coarse)
    (corners,) = Boxes.from_array(np.array([[0, 21, 43, 50]]), [1]).corners
    source = Patch(corners, values.shape[2:], coarse, margin=8)
    target = Patch(corners, (64 // fine, 64 // fine), fine)
    expected = F.interpolate(values, 64 // fine, mode="bilinear")[0, 0][target.slices]
    np.testing.assert_allclose(resample(values[0, 0][source.slices].numpy(), source, target), expected, atol=1e-6)


@pytest.mark.parametrize("settings", [PAPER_SETTINGS, GeneratorSettings(), GeneratorSettings(crf=True)])
def test_the_generator_finds_discs_in_their_boxes(settings):
    images, truth, boxes = discs_and_boxes()
    features = [(F.avg_pool2d(images, stride), stride) for stride in (4, 8, 16, 32)]
    found = generate_masks(images, [boxes], NetworkOutputs(features, torch.zeros(1, 3, 24, 24), 4), settings).labels(0)[
        0
    ]
    assert iou(truth > 0, boxes.filled((96, 96), 0) > 0) < 93  # the filled boxes would not pass
    assert iou(truth == 1, found == 1) > 93
    assert iou(truth == 2, found == 2) > 93


def test_where_the_image_says_nothing_the_prediction_counts_unless_it_misses_the_object():
    _, truth, boxes = discs_and_boxes()
    logits = 9 * F.one_hot(torch.from_numpy(truth).long(), 3).permute(2, 0, 1)[None].float()

    def labels_from(outputs):
        return generate_masks(torch.zeros(1, 3, 96, 96), [boxes], outputs, GeneratorSettings()).labels(0)[0]

    np.testing.assert_array_equal(labels_from(NetworkOutputs([], logits, 1)), truth)
    other_classes = NetworkOutputs([], logits[:, [2, 0, 1]], 1, has_box_classes=False, background=1)
    np.testing.assert_array_equal(labels_from(other_classes), truth)
    all_background = torch.tensor([9.0, 0, 0])[:, None, None].expand(1, 3, 96, 96)
    np.testing.assert_array_equal(labels_from(NetworkOutputs([], all_background, 1)), labels_from(None))


def test_tightness_is_the_cross_entropy_of_each_whole_lines_best_pixel():
    logits = torch.randn(2, 3, 20, 30)
    boxes = [Boxes.from_array(np.array([[3, 4, 15, 16]]), [2]), Boxes.from_array(np.array([[24, 0, 36, 12]]), [1])]
    whole, cut = logits.log_softmax(dim=1)[0, 2, 4:16, 3:15], logits.log_softmax(dim=1)[1, 1, :12, 24:]
    expected = -torch.cat([whole.amax(dim=0), whole.amax(dim=1), cut.amax(dim=0)]).mean()
    torch.testing.assert_close(tightness_loss(logits, 1, boxes, (20, 30)), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("source", "min_iou", "max_iou"), [("dynamic", 88, 100), ("image", 88, 100), ("filled", 65, 85)]
)
def test_a_plain_trainer_learns_discs_from_boxes_unless_they_are_filled(source, min_iou, max_iou):
    images, truth, _ = discs_and_boxes()
    model = small_model("boxgmm", num_classes=3, optimization={"lr": 0.01}, box_supervision={"masks": source})
    fit_on_batch(model, box_batch(), steps=60)
    assert min_iou < iou(truth > 0, model(images).argmax(dim=1)[0].numpy() > 0) <= max_iou


@pytest.fixture(scope="module")
def boxed(tmp_path_factory):
    return write_box_dataset(tmp_path_factory.mktemp("discs"))


def stages(run):
    logs = sorted((run / "logs").rglob("metrics.csv"))
    return [int(float(row["stage"])) for log in logs for row in csv.DictReader(log.open()) if row.get("stage")]


@semantic_models
def test_any_segmenter_goes_through_both_stages(name):
    model = small_model(name, num_classes=3, box_supervision={"first_stage": 0.5})
    logged = []
    model.log = lambda name, value, **_: logged.append((name, value))
    fit_on_batch(model, box_batch(), steps=2)
    assert [value for name, value in logged if name == "stage"] == [1, 2]
    assert all(parameter.isfinite().all() for parameter in model.parameters())


def test_the_recipe_for_boxes_takes_their_classes_and_reports_against_them(boxed, tmp_path):
    zoo.save(small_model(), tmp_path / "start")
    steps = {"trainer.max_steps": 4, "trainer.log_every_n_steps": 1, "boxes.first_stage": 0.5, "data.crop_size": 64}
    model = zoo.fit("finetune-boxes", boxed, tmp_path / "run", start_from=str(tmp_path / "start"), **steps)
    assert model.info.classes == ["background", "pond", "red roof"]
    assert stages(tmp_path / "run") == [1, 1, 2, 2]
    assert "against boxes" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


def test_the_stage_survives_a_resume(recipe, boxed, tmp_path):
    class Stop(lightning.Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 3:
                trainer.save_checkpoint(tmp_path / "checkpoints" / "last.ckpt")
                raise InterruptedError

    settings = {"trainer.max_steps": 5, "trainer.log_every_n_steps": 1, "boxes.first_stage": 0.4}
    with pytest.raises(InterruptedError):
        zoo.fit(recipe, boxed, tmp_path, **settings, **{"trainer.callbacks": [Stop()]})
    before = stages(tmp_path)
    zoo.fit(recipe, boxed, tmp_path, resume=True)
    assert before[:2] == [1, 1]
    assert set(stages(tmp_path)[len(before) :]) == {2}


@pytest.mark.slow
def test_the_papers_recipe_trains_the_papers_network_with_the_papers_generator(boxed, tmp_path):
    assert read_recipe("boxgmm/paper", {})[1].boxes.generator == PAPER_SETTINGS
    short_run = {"trainer.max_steps": 3, "data.crop_size": 96, "pretrained_encoder": False, "data.val_chips": 1}
    model = zoo.fit("boxgmm/paper", boxed, tmp_path, **short_run)
    assert repr(model) == repr(zoo.load("boxgmm", weights=None, num_classes=3))
    assert all(tensor.isfinite().all() for tensor in model.parameters())


@pytest.mark.parametrize(("activation", "layer"), [("relu", torch.nn.ReLU), ("elu", torch.nn.ELU)])
def test_refinenet_takes_either_activation(activation, layer):
    blocks = zoo.load("boxgmm", weights=None, **SMALL["boxgmm"], activation=activation).network.blocks
    assert {type(module) for module in blocks.modules()} & {torch.nn.ReLU, torch.nn.ELU} == {layer}


@pytest.mark.parametrize("settings", [PAPER_SETTINGS, PAPER_SETTINGS.model_copy(update={"context": 16})])
def test_a_box_that_fills_its_tile_is_kept(settings):
    box = Boxes.from_array(np.array([[0, 0, 32, 32]]), np.array([2]))
    assert (generate_masks(torch.rand(1, 3, 32, 32), [box], None, settings).labels(0) == 2).all()
