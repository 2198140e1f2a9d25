"""Devices that the tests do not have: what each may be asked, checked on the CPU."""

import lightning
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.accelerators import CUDAAccelerator
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader

from tests.support import small_model
from zoo.nn import devices
from zoo.training.recipe import read_recipe
from zoo.training.trainer import automatic_precision, auxiliary_device, build_trainer


class Calls(TorchFunctionMode):
    """Notes each call on a batch that MPS may lack."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        is_antialiased = function is F.interpolate and kwargs["antialias"]
        if is_antialiased or (function in (F.adaptive_avg_pool2d, F.grid_sample, F.max_unpool2d) and args[0].ndim == 4):
            self.names.append(function.__name__)
        return function(*args, **kwargs or {})


def after_one_step(name, arguments, labels):
    torch.manual_seed(0)
    model, batch = small_model(name, **arguments), {"image": torch.rand(2, 3, 64, 64), **labels}
    trainer = lightning.Trainer(max_steps=1, accelerator="cpu", barebones=True)
    trainer.fit(model, DataLoader([batch], batch_size=None))
    return model.state_dict()


MASKS = {"mask": torch.arange(64).expand(2, 64, 64) // 32}
BOXES = {"boxes": torch.tensor([[[8.0, 8, 40, 40]]] * 2), "labels": torch.ones(2, 1).long()}


@pytest.mark.parametrize(
    ("name", "arguments", "labels", "operation"),
    [
        ("scattnet_v1", {}, MASKS, "max_unpool2d"),
        ("scattnet_v2", {"loss": {"pixel_share": 0.5}}, MASKS, "grid_sample"),
        ("scattnet_v2", {"encoder": "test_vit", "decoder_widths": [8]}, MASKS, "interpolate"),
        ("boxgmm", {"box_supervision": {"tightness": 1}}, BOXES, "grid_sample"),
        ("msrin", {}, MASKS, "adaptive_avg_pool2d"),
    ],
)
def test_what_mps_may_lack_falls_back_says_so_and_trains_the_same(name, arguments, labels, operation, monkeypatch):
    expected, messages = after_one_step(name, arguments, labels), []
    monkeypatch.setattr(devices, "FALLBACK_DEVICE_TYPES", ("cpu",))
    monkeypatch.setattr(devices, "warn", messages.append)
    with Calls() as calls:
        torch.testing.assert_close(after_one_step(name, arguments, labels), expected)
    assert operation in calls.names
    assert [message.split()[0] for message in messages] == calls.names


@pytest.mark.parametrize(("is_native", "dtype"), [(False, torch.float32), (True, torch.bfloat16)])
def test_a_gpu_trains_in_bfloat16_only_if_native_and_is_asked_only_once_training_runs(is_native, dtype, monkeypatch):
    asked, autocast = [], torch.autocast

    def is_bf16_supported(including_emulation=True):
        asked.append(True)
        return is_native or including_emulation

    def autocast_on_cpu(device, **options):
        assert device == "cuda"
        return autocast("cpu", **options)

    monkeypatch.setattr(CUDAAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", is_bf16_supported)
    monkeypatch.setattr(torch, "autocast", autocast_on_cpu)
    options = automatic_precision("auto", [])
    assert options["precision"] is None
    assert not asked
    (plugin,) = options["plugins"]
    with plugin.forward_context():
        assert (torch.ones(2, 2) @ torch.ones(2, 2)).dtype == dtype


def test_the_parent_of_forked_processes_keeps_to_the_cpu(recipe, tmp_path):
    def device(strategy):
        settings = read_recipe(recipe, {"trainer.strategy": strategy, "trainer.devices": 2})[1]
        trainer = build_trainer(settings, "small", tmp_path, [])
        trainer.strategy.parallel_devices = [torch.device("cuda", index) for index in range(2)]
        return auxiliary_device(trainer)

    assert (device("ddp_fork"), device("ddp_notebook"), device("ddp")) == ("cpu", "cpu", "cuda:0")
