"""Our int8 quantiser beside NNCF's: the time to quantise, the time for a tile, and the labels that stay as in fp32.

    pip install nncf
    python benchmarks/quantization.py --data ucm [--model M ...]

Both are calibrated on the same tiles, and scored on validation tiles of dlrsd. Times are CPU seconds of one thread.
"""

import argparse
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import zoo
from zoo.inference.onnx.engine import import_openvino
from zoo.inference.onnx.export import export_onnx
from zoo.inference.onnx.quantization import CALIBRATION_TILES, quantize, sample_tiles

SCORED_TILES = 24
ONE_THREAD = {"INFERENCE_NUM_THREADS": 1, "INFERENCE_PRECISION_HINT": "f32"}


def validation_tiles(data: Path) -> list[np.ndarray]:
    """Return float32 1×3×256×256 tiles from all over the split."""
    chips = zoo.DataModule(data, "dlrsd").chips("val")
    indices = np.linspace(0, len(chips) - 1, SCORED_TILES).astype(int).tolist()
    return [chips[index]["image"][None].numpy() for index in indices]


def run(core: Any, graph: Any, tiles: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """Return the tiles' labels, and the milliseconds for each."""
    graph.reshape(list(tiles[0].shape))
    compiled = core.compile_model(graph, "CPU", ONE_THREAD)
    compiled(tiles[0])
    start = time.process_time()
    labels = np.stack([compiled(tile)[0].argmax(axis=1) for tile in tiles])
    return labels, 1000 * (time.process_time() - start) / len(tiles)


def compare(name: str, tiles: list[np.ndarray]) -> None:
    core = import_openvino().Core()
    import nncf

    model = zoo.load(name)
    exported = export_onnx(model, name)

    def floats() -> Any:
        return core.read_model(exported.coarse_graph().SerializeToString())

    def ours() -> Any:
        return core.read_model(quantize(exported.coarse_graph(), model.info.bands, name).SerializeToString())

    def theirs() -> Any:
        samples = nncf.Dataset(sample_tiles(model.info.bands, CALIBRATION_TILES, seed=0)[:, None])
        kind = nncf.ModelType.TRANSFORMER if "vit" in model.arguments["encoder"] else None
        return nncf.quantize(floats(), samples, subset_size=CALIBRATION_TILES, model_type=kind)

    expected, milliseconds = run(core, floats(), tiles)
    print(f"{name}, fp32: {milliseconds:.0f} ms a tile")
    for title, make in (("ours", ours), ("NNCF", theirs)):
        start = time.process_time()
        graph = make()
        seconds = time.process_time() - start
        labels, milliseconds = run(core, graph, tiles)
        same = np.mean(labels == expected)
        print(f"{name}, {title}: {seconds:.1f} s to quantise, {milliseconds:.0f} ms a tile, {same:.1%} the same labels")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder of UC Merced and DLRSD")
    parser.add_argument("--model", nargs="+", default=["world_fast", "world"])
    args = parser.parse_args()

    # NNCF would report its use over the network.
    os.environ["NNCF_CI"] = "1"
    blocked: dict[str, Any] = {"openvino_telemetry": None}
    sys.modules.update(blocked)
    tiles = validation_tiles(args.data)
    for name in args.model:
        compare(name, tiles)


if __name__ == "__main__":
    main()
