"""Where a model's files are: in the project, in a user's folder, or on the Hugging Face hub."""

import json
from pathlib import Path
from typing import Any

from terminal import UserError

QWEN = "Qwen/Qwen2.5-VL-3B-Instruct"
SMOL = "HuggingFaceTB/SmolVLM-256M-Instruct"
MINI = Path(__file__).parent / "mini" / "model"


def folder_of(model: str, patterns: list[str], revision: str | None = None) -> Path:
    """Of a model on the hub, the files that fit the `patterns` are downloaded, once."""
    folder = MINI if model == "mini" else Path(model)
    if folder.is_dir():
        return folder
    if model.count("/") != 1 or model[0] in "./~":
        raise UserError(f"there is no folder {model}. A model is mini, a folder, or a hub id such as {QWEN}.")

    from huggingface_hub import snapshot_download  # only now, so that --help is answered at once

    try:
        return Path(snapshot_download(model, allow_patterns=patterns, revision=revision))
    except Exception as error:  # the hub's client has no common class for its errors
        raise UserError(f"cannot get {model} from the hub: {_cause(model, error)}") from None


def _cause(model: str, error: Exception) -> str:
    """With its remedy. The client wraps the hub's answer in an error of its own, if the cache cannot stand in."""
    from huggingface_hub import errors

    answer = error.__cause__ if isinstance(error, errors.LocalEntryNotFoundError) else error
    if isinstance(answer, errors.GatedRepoError):
        return f"it is gated. Accept its terms at https://huggingface.co/{model}, and log in with `hf auth login`."
    if isinstance(answer, errors.RepositoryNotFoundError):
        return "there is no such model. Check the spelling or, if it is private, log in with `hf auth login`."
    if isinstance(answer, errors.HfHubHTTPError) and answer.response.status_code == 429:
        return "the hub has limited your rate. Wait five minutes, or log in with `hf auth login` for a higher limit."
    return str(error).strip().splitlines()[0]


def config_of(model: str, revision: str | None = None) -> dict[str, Any]:
    """Its config.json, which tells much about a model before its gigabytes of weights are fetched."""
    from huggingface_hub.utils import disable_progress_bars

    with disable_progress_bars():  # the file is small, and is read several times
        folder = folder_of(model, ["config.json"], revision)
    try:
        config = json.loads((folder / "config.json").read_bytes())
    except FileNotFoundError:
        config = None
    except ValueError as error:
        raise UserError(f"{folder / 'config.json'} is damaged: {error}") from None
    if not isinstance(config, dict):
        is_adapter = (folder / "adapter").is_dir() or (folder / "adapter_config.json").exists()
        hint = " It looks like an adapter or a run: give that to --adapter." if is_adapter else ""
        raise UserError(f"{model} is not a model: it has no config.json.{hint}")
    return config
