"""List the models and their trained weights."""

import argparse
import json
from typing import Any

from zoo import registry
from zoo.hub.catalog import shipped_weights
from zoo.hub.config import WEIGHTS_FILE, read_config
from zoo.utils.errors import ZooError
from zoo.utils.info import ModelInfo
from zoo.utils.text import format_table

METRICS = {"map": ("miou", "mIoU"), "select": ("noc85", "clicks"), "describe": ("cider", "CIDEr")}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print all that is known of each, as JSON")


def run(args: argparse.Namespace) -> None:
    models = [_describe(name, entry) for name, entry in registry.entries().items()]
    if args.json:
        print(json.dumps(models, indent=2))
        return
    rows = [("model", "task", "test score", "MB", "")]
    for model in models:
        for tag, weights in model["weights"].items():
            name = f"{model['name']}:{tag}{' *' if tag == model['default_weights'] else ''}"
            score = weights["score"]
            shown = f"{score['value']:.3g} {score['metric']} on {score['dataset']}" if score else ""
            rows.append((name, model["task"], shown, f"{weights['bytes'] / 1e6:.1f}", weights["summary"]))
        if not model["weights"]:
            rows.append((model["name"], model["task"], "", "", f"{model['summary']} Untrained."))
    print(format_table(rows, "<<<><"))
    print("\n* what the name alone stands for. Scores on different datasets do not compare.")


def _headline(info: ModelInfo, job: str) -> dict[str, Any] | None:
    """Return the main test score of the model's job, on the first dataset that it was tested on."""
    key, metric = METRICS[job]
    for split, scores in info.scores.items():
        if split.endswith("test") and key in scores:
            return {
                "metric": metric,
                "value": scores[key],
                "dataset": split.removesuffix("test").strip() or info.dataset,
            }
    return None


def _job(name: str, entry: registry.Entry) -> str:
    """Return the model's job. Another package's model has to be imported for that, which may fail."""
    try:
        return entry.job or registry.model_class(name).job
    except ZooError:
        return "unknown"


def _describe(name: str, entry: registry.Entry) -> dict[str, Any]:
    job = _job(name, entry)
    weights = {}
    for tag, folder in shipped_weights(name).items():
        info, size = read_config(folder).info, (folder / WEIGHTS_FILE).stat().st_size
        weights[tag] = info.model_dump() | {"bytes": size, "score": _headline(info, job)}
    return {
        "name": name,
        "task": job,
        "summary": entry.summary,
        "default_weights": entry.default_weights,
        "weights": weights,
    }
