"""The PyTorch runtime, for any device."""

import copy
from typing import Any

import numpy as np
import torch
from torch import nn

from zoo.inference.runtime import Runtime
from zoo.nn.devices import choose_device, memory_format, resolve_float_precision

DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


class TorchRuntime(Runtime):
    """Runs a private copy of a `SemanticSegmenter`, prepared for one device and precision."""

    def __init__(self, model: Any, device: str, precision: str, tta: bool, objects: bool = False) -> None:
        self._device = choose_device(device)
        stride = model.object_stride if objects else model.stride
        super().__init__(model.info, stride, str(self._device), tta, objects=objects)
        self._dtype = DTYPES[resolve_float_precision(precision, self._device)]
        self._memory_format = memory_format(self._device)
        self._model = copy.deepcopy(model).eval()
        self._model.to(self._device, torch.float32, memory_format=self._memory_format)
        for module in self._model.modules():
            if isinstance(module, nn.Conv2d | nn.ConvTranspose2d | nn.Linear):
                module.to(self._dtype)  # once, where autocast would do it for every batch

    @torch.inference_mode()
    def forward(self, tiles: np.ndarray) -> np.ndarray:
        images = torch.from_numpy(tiles)
        if self._device.type == "cuda":
            images = images.pin_memory().to(self._device, non_blocking=True)
        images = images.to(self._device).contiguous(memory_format=self._memory_format)
        with torch.autocast(self._device.type, self._dtype, enabled=self._dtype != torch.float32):
            outputs = self._model.object_logits(images)[1] if self.num_heatmaps else self._model.coarse_logits(images)
        return outputs.cpu().float().numpy()  # the coarse logits alone travel back, in half precision
