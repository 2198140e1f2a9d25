import pytest
import torch

from tests.models.support import fit_on_batch, make_batch
from tests.support import small_model
from zoo.tasks.optimization import Optimization


@pytest.mark.parametrize(
    ("schedule", "factors"),
    [
        ("constant", [0.1, 1, 1, 1]),
        ("linear", [0.1, 1, 0.75, 0]),
        ("cosine", [0.1, 1, 0.854, 0]),
        ("step", [0.1, 1, 1, 0.1]),
    ],
)
def test_schedules(schedule, factors):
    settings = Optimization(schedule=schedule, warmup=0.2)
    assert [settings.lr_factor(progress) for progress in (0.02, 0.2, 0.4, 1)] == pytest.approx(factors, abs=1e-3)


def test_rates_fall_block_by_block_and_frozen_blocks_have_none():
    model = small_model(encoder="test_vit", decoder_widths=[8])
    settings = Optimization(lr=1, encoder_lr=0.1, layer_decay=0.5, frozen_blocks=2, weight_decay=0.3)
    settings.freeze_blocks(model.pretrainable)
    optimizer = settings.create_optimizer(dict(model.named_parameters()), model.pretrainable, fused=False)
    group_of = {parameter: group for group in optimizer.param_groups for parameter in group["params"]}

    blocks, classifier = model.pretrainable.model.blocks, model.network.head.classifier
    assert blocks[0].mlp.fc1.weight not in group_of
    assert group_of[blocks[-2].mlp.fc1.weight]["lr"] == 0.05
    assert group_of[blocks[-1].mlp.fc1.weight]["lr"] == 0.1
    assert group_of[classifier.weight]["lr"] == 1
    assert group_of[classifier.weight]["weight_decay"] == 0.3
    assert group_of[classifier.bias]["weight_decay"] == 0


def test_batch_statistics_stay_fixed_at_the_end_of_a_run():
    model = small_model(optimization={"frozen_norms": 0.25})
    fit_on_batch(model, make_batch(), steps=8)
    assert {int(value) for key, value in model.state_dict().items() if key.endswith("batches_tracked")} == {6}


def test_the_poly_schedule_is_torchs():
    optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=1)
    schedule = torch.optim.lr_scheduler.PolynomialLR(optimizer, 10, power=0.9)
    for step in range(10):
        assert abs(Optimization(schedule="poly").lr_factor(step / 10) - schedule.get_last_lr()[0]) < 1e-6
        optimizer.step()
        schedule.step()
