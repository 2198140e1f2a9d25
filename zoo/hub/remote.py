"""Downloading from the Hugging Face Hub. Its client holds the cache and the token, which we never keep or show."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from huggingface_hub import errors, get_token, hf_hub_download

from zoo.hub.config import CONFIG_FILE, WEIGHTS_FILE, checksum, read_config
from zoo.utils.errors import ZooError, first_line

LOGIN_ADVICE = "Run `hf auth login`, or set HF_TOKEN"


def download(source: str) -> Path:
    """Download `hf://user/repo@revision`, and return its cached folder. With no network, return the last one."""
    repo_id, _, revision = source.removeprefix("hf://").partition("@")
    check_repo_id(repo_id, source)

    def fetch(name: str, version: str | None, is_retry: bool) -> Path:
        with hub_errors(source, repo_id):
            return Path(hf_hub_download(repo_id, name, revision=version, force_download=is_retry, endpoint=endpoint()))

    for is_retry in (False, True):  # what came damaged, or was damaged in the cache, gets a second chance
        folder = fetch(CONFIG_FILE, revision or None, is_retry).parent
        try:
            expected = read_config(folder).sha256
        except ZooError as error:
            if is_retry:
                reason = str(error).removeprefix(f"{folder}{os.sep}")
                raise ZooError(f"{source}: is no model that this nadir-zoo can load. Its {reason}") from error
            continue
        # The folder is named for its commit, so both files are of one even if the branch moves meanwhile.
        if checksum(fetch(WEIGHTS_FILE, folder.name, is_retry).read_bytes()) == expected:
            return folder
    raise ZooError(f"{source}: its weights came damaged twice. Try again later, or ask its owner to publish it anew.")


def endpoint() -> str | None:
    return os.environ.get("HF_ENDPOINT", "").rstrip("/") or None


def check_repo_id(repo_id: str, source: str) -> None:
    is_user_and_repo = re.fullmatch(r"\w[\w.-]{0,95}/\w[\w.-]{0,95}", repo_id, re.ASCII)
    has_stray_punctuation = re.search(r"--|\.\.|[.-](/|$)", repo_id)
    if not is_user_and_repo or has_stray_punctuation:
        raise ZooError(f"{source}: names no repository. Write user/repo, with letters, digits and single - _ or dots.")


def require_token(source: str) -> None:
    if not get_token():
        raise ZooError(f"{source}: publishing needs a Hugging Face token that may write. {LOGIN_ADVICE}.")


@contextmanager
def hub_errors(source: str, repo_id: str) -> Iterator[None]:
    """Turn any error of the Hub's client into a plain message. The original may quote a request, with the token."""
    try:
        yield
    except Exception as error:  # its HTTP library, and so its errors' base, differs from release to release
        message = f"{source}: {_explain(error, repo_id)}"
        raise ZooError(message.replace(get_token() or "\0", "…")) from None


def _explain(error: BaseException, repo_id: str) -> str:
    chain = [error]
    while chain[-1].__cause__:
        chain.append(chain[-1].__cause__)
    statuses = {getattr(getattr(link, "response", None), "status_code", None) for link in chain}
    if 429 in statuses:
        return (
            "the Hub limits how often it may be asked. Try again in a few minutes; with a token, the limit is higher."
        )
    if isinstance(error, errors.GatedRepoError):
        return f"its owner must let you in. Ask for access on its page. {LOGIN_ADVICE}."
    if isinstance(error, errors.RevisionNotFoundError):
        return "the repository has no such branch, tag or commit. Check what follows the @."
    if isinstance(error, errors.RepositoryNotFoundError):
        return f"there is no repository {repo_id}, or it is private. Check its name. For a private one: {LOGIN_ADVICE}."
    if statuses & {401, 403}:
        return f"the Hub refuses your token, or its right to {repo_id}. {LOGIN_ADVICE} to one that has it."
    if isinstance(error, errors.LocalEntryNotFoundError):
        return "is not in the cache, and the Hub cannot be reached. Check the network, and HF_HUB_OFFLINE."
    if isinstance(error, errors.EntryNotFoundError):
        return f"is no model of nadir-zoo, which would have a {CONFIG_FILE} and a {WEIGHTS_FILE}. Check its name."
    cause = type(chain[-1]).__name__ if "Bearer" in str(chain[-1]) else first_line(chain[-1])
    return f"the transfer failed ({cause}). Check the network and the free space, and try again."
