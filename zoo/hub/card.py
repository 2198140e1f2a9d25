"""The model card of a saved model."""

from zoo import registry
from zoo.core.text import as_markdown
from zoo.hub.config import Config

FOLDER_PLACEHOLDER = "path/to/this/folder"


def render_card(config: Config) -> str:
    info = config.info
    model_class = registry.model_class(config.model)
    minutes = info.training_minutes
    sizes = " to ".join(f"{size:g}" for size in sorted(set(info.pixel_sizes or ())))
    facts = {
        "Classes": ", ".join(info.classes),
        "Bands": ", ".join(info.bands),
        "Resolution": f"{sizes} m per pixel" if sizes else "",
        "Where it fails": info.limits,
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
        lines += [as_markdown(info.summary), ""]
    lines += ["```python", "import zoo", "", f'model = zoo.load("{FOLDER_PLACEHOLDER}")']
    lines += [f"model.{call}" for call in model_class.usage]
    lines += ["```", "", *(f"- **{title}:** {as_markdown(value)}" for title, value in facts.items() if value)]
    if info.scores:
        lines += ["", "| Split | Score | Value |", "| --- | --- | --- |"]
        lines += [
            f"| {as_markdown(split)} | {as_markdown(name)} | {value:.2f} |"
            for split, scores in info.scores.items()
            for name, value in scores.items()
        ]
    return "\n".join(lines) + "\n"
