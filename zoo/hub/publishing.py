"""Publishing a saved model on the Hugging Face Hub."""

import re
from http import HTTPStatus
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from huggingface_hub import CommitOperationAdd, EvalResult, HfApi, ModelCardData, get_session
from huggingface_hub.utils import build_hf_headers, hf_raise_for_status

from zoo import registry
from zoo.hub.catalog import resolve
from zoo.hub.config import CARD_FILE, CONFIG_FILE, WEIGHTS_FILE, Config, read_config_and_weights
from zoo.hub.loading import read_model
from zoo.hub.remote import check_repo_id, endpoint, hub_errors, require_token
from zoo.hub.saving import FOLDER_PLACEHOLDER, render_card, write_model
from zoo.tasks.base import ZooModel
from zoo.utils.errors import ZooError
from zoo.utils.files import PathLike
from zoo.utils.text import read_text

PIPELINE_TAGS = {"map": "image-segmentation", "describe": "image-segmentation", "select": "mask-generation"}


class Publication(NamedTuple):
    """The `source` that loads exactly this version, the `files` with their sizes in bytes, and the model `card`."""

    source: str
    files: dict[str, int]
    card: str


def publish_model(model: ZooModel | PathLike, repo_id: str, private: bool, dry_run: bool) -> Publication:
    """Upload a model's weights, config and card in one commit. See `zoo.publish`."""
    repo_id = repo_id.removeprefix("hf://")
    check_repo_id(repo_id, repo_id)
    if not dry_run:
        require_token(repo_id)
    with TemporaryDirectory() as temporary:
        if isinstance(model, ZooModel):
            folder = write_model(model, Path(temporary), int8=False, overwrite=False)
        else:
            folder = Path(resolve(model))
        read_model(folder)  # so that nothing is uploaded that would not load
        config, weights = read_config_and_weights(folder)
        card = _hub_card(folder, config, repo_id)
        files = {WEIGHTS_FILE: weights, CONFIG_FILE: (folder / CONFIG_FILE).read_bytes()}
    files[CARD_FILE] = card.encode()
    source = f"hf://{repo_id}"
    sizes = {name: len(content) for name, content in files.items()}
    if dry_run:
        return Publication(source, sizes, card)
    hub = HfApi(endpoint())
    _check_card(hub, card, repo_id)
    with hub_errors(repo_id, repo_id):
        additions = [CommitOperationAdd(name, content) for name, content in files.items()]
        hub.create_repo(repo_id, private=private, exist_ok=True)
        is_exposed = private and not hub.model_info(repo_id).private
    if is_exposed:
        raise ZooError(f"{repo_id}: exists, and is public. Give --public to publish there, or choose another name.")
    with hub_errors(repo_id, repo_id):
        commit = hub.create_commit(repo_id, additions, commit_message=f"Publish {config.model}")
    return Publication(f"{source}@{commit.oid}", sizes, card)


def _check_card(hub: HfApi, card: str, repo_id: str) -> None:
    """Have the Hub validate the card. Its client does so only at the commit, which would leave an empty repository."""
    with hub_errors(repo_id, repo_id):
        request = {"content": card, "repoType": "model"}
        response = get_session().post(f"{hub.endpoint}/api/validate-yaml", json=request, headers=build_hf_headers())
        if response.status_code != HTTPStatus.BAD_REQUEST:
            hf_raise_for_status(response)
            return
        problems = "; ".join(str(problem.get("message")) for problem in response.json().get("errors", []))
    raise ZooError(
        f"{repo_id}: the Hub rejects the model card ({problems}). "
        f"Correct the metadata at the top of the model's {CARD_FILE}, or remove it."
    )


def _hub_card(folder: Path, config: Config, repo_id: str) -> str:
    """Return the folder's card, which the user may have edited, under the metadata that the Hub reads."""
    text = read_text(folder / CARD_FILE) if (folder / CARD_FILE).is_file() else render_card(config)
    text = text.replace(FOLDER_PLACEHOLDER, f"hf://{repo_id}")
    if text.startswith("---"):
        return text
    info = config.info
    pipeline = PIPELINE_TAGS[registry.model_class(config.model).job]
    results = []
    for key, scores in info.scores.items():
        dataset, _, split = key.rpartition(" ")
        dataset = dataset or info.dataset or "unnamed"
        dataset_id = re.sub(r"[^a-z0-9]+", "-", dataset.lower()).strip("-") or "other"
        for metric, value in scores.items():
            results.append(EvalResult(pipeline, dataset_id, dataset, metric, value, dataset_split=split))
    metadata = ModelCardData(
        library_name="nadir-zoo",
        pipeline_tag=pipeline,
        tags=["remote-sensing", config.model],
        license="other" if info.license else None,
        model_name=repo_id.partition("/")[2],
        eval_results=results or None,
    )
    return f"---\n{metadata.to_yaml()}\n---\n\n{text}"
