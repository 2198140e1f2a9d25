"""List the models and their trained weights."""

import argparse
import json
from typing import Any

from zoo import registry
from zoo.core.text import table
from zoo.hub.catalog import shipped_weights
from zoo.hub.config import WEIGHTS_FILE, read_config

_UNITS = {"miou": "mIoU", "noc85": "clicks"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print all that is known of each, as JSON")


def run(args: argparse.Namespace) -> None:
    models = [_describe(entry) for entry in registry.entries().values()]
    if args.json:
        print(json.dumps(models, indent=2))
        return
    rows = [("model", "test score", "MB", "")]
    for model in models:
        for tag, weights in model["weights"].items():
            name = f"{model['name']}:{tag}{' *' if tag == model['default_weights'] else ''}"
            rows.append((name, _headline(weights["scores"]), f"{weights['bytes'] / 1e6:.1f}", weights["summary"]))
        if not model["weights"]:
            rows.append((model["name"], "", "", f"{model['summary']} Untrained."))
    print(table(rows, "<>><"))
    print("\n* what the name alone stands for")


def _headline(scores: dict[str, dict[str, float]]) -> str:
    """On the first dataset, if it was tested on several."""
    tested = next((own for split, own in scores.items() if split.endswith("test")), {})
    return next((f"{tested[key]:.1f} {unit}" for key, unit in _UNITS.items() if key in tested), "")


def _describe(entry: registry.Entry) -> dict[str, Any]:
    weights = {
        tag: read_config(folder).info.model_dump() | {"bytes": (folder / WEIGHTS_FILE).stat().st_size}
        for tag, folder in shipped_weights(entry.name).items()
    }
    summary = entry.doc.partition("\n")[0]
    return {"name": entry.name, "summary": summary, "default_weights": entry.default_weights, "weights": weights}
