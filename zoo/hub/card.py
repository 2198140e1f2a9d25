"""The model card of a saved model."""

import html
import re

from zoo.hub.config import Config

OWN_FOLDER = "path/to/this/folder"
_USES = {"semantic": 'predict("scene.tif", output="map.tif")', "interactive": 'session("scene.tif").click(x=120, y=80)'}


def render_card(config: Config, task: str) -> str:
    info = config.info
    minutes = info.training_minutes
    facts = {
        "Classes": ", ".join(info.classes),
        "Bands": ", ".join(info.bands),
        "Resolution": f"{info.resolution:g} m per pixel" if info.resolution else "",
        "Training data": info.dataset,
        "Data credit": info.data_credit,
        "Recipe": info.recipe,
        "Started from": info.started_from,
        "Seed": "" if info.seed is None else str(info.seed),
        "Training time": "" if minutes is None else f"{minutes:g} minutes on {info.hardware}",
        "Terms": info.license,
        "Citation": info.citation,
    }
    lines = [f"# {config.model}", ""]
    if info.summary:
        lines += [_as_text(info.summary), ""]
    lines += ["```python", "import zoo", "", f'zoo.load("{OWN_FOLDER}").{_USES[task]}']
    lines += ["```", "", *(f"- **{title}:** {_as_text(value)}" for title, value in facts.items() if value)]
    if info.scores:
        lines += ["", "| Split | Score | Value |", "| --- | --- | --- |"]
        lines += [
            f"| {_as_text(split)} | {_as_text(name)} | {value:.2f} |"
            for split, scores in info.scores.items()
            for name, value in scores.items()
        ]
    return "\n".join(lines) + "\n"


def _as_text(words: str) -> str:
    """Users' words, with nothing left in them that Markdown or HTML would act on."""
    return re.sub(r"[\\`*_\[\]|#~$]", r"\\\g<0>", html.escape(" ".join(words.split()), quote=False))
