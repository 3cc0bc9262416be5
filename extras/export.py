"""Hand a run to other tools: its targets as a data set, or its adapter merged into a 16-bit model."""

import shutil
from pathlib import Path
from typing import Any, Literal

import tyro
from more_itertools import chunked

import records
from engine.images import as_png
from terminal import UserError, guarded, need, progress, say
from wording.chat import inert


def conversation(row: dict[str, Any], run: Path, max_pixels: int) -> dict[str, Any]:
    """One target in TRL's conversational prompt-completion form, with its images upright and shrunk as in the run."""
    images = [{"bytes": as_png(run / name, max_pixels, compress_level=1), "path": None} for name in row["images"]]
    completion = [{"role": "assistant", "content": [{"type": "text", "text": inert(row["target"])}]}]
    return {"images": images, "prompt": records.from_row(row, run).prompt.messages(), "completion": completion}


def targets(run: Path, folder: Path) -> None:
    datasets, parquet, arrow = (need(name, "datasets") for name in ("datasets", "pyarrow.parquet", "pyarrow"))
    rows = list(records.read_rows(run / "targets.jsonl"))
    max_pixels = records.read_run(run)[0]["max_pixels"]
    if not rows:
        raise UserError(f"{run} has no targets. Only the methods redraft, rs, sft and answers write them.")
    text = datasets.Value("string")
    turns = datasets.List({"role": text, "content": datasets.List({"type": text, "text": text})})
    schema = datasets.Features(images=datasets.List(datasets.Image()), prompt=turns, completion=turns).arrow_schema
    folder.mkdir()
    with parquet.ParquetWriter(folder / "train.parquet", schema) as writer:
        for some in chunked(progress(rows, "export"), 100):
            part = [conversation(row, run, max_pixels) for row in some]
            writer.write_table(arrow.Table.from_pylist(part, schema))


def merged(run: Path, folder: Path, model: str) -> None:
    """New weights, beside the base's own files. Written anew, those would open only in our release of transformers."""
    from engine import pictures  # only now, since they need torch
    from policy import policy_of

    if not (run / "adapter").exists():
        raise UserError(f"{run} has no adapter.")
    policy = policy_of(run, model=model, device="cpu", dtype="bfloat16", quantize="none")  # 4 bits would round it away
    s = policy.settings
    policy.model.merge_and_unload().save_pretrained(folder)
    for path in policy.folder.iterdir():
        if path.suffix in (".json", ".jinja", ".txt", ".model") and not path.name.startswith("model."):
            shutil.copyfile(path, folder / path.name)
    _edit(folder / "config.json", {"dtype": "bfloat16", "torch_dtype": "bfloat16"})

    # It decodes as it was measured: from the whole distribution, with no penalty.
    sampling = {"do_sample": True, "temperature": s.temperature, "top_k": 0, "top_p": 1.0}
    decoding = sampling if s.temperature else {"do_sample": False, "temperature": 1.0, "top_k": 50, "top_p": 1.0}
    _edit(folder / "generation_config.json", decoding | {"repetition_penalty": 1.0, "eos_token_id": policy.stops})

    # Other tools size pictures as the processor says, which by default gives many times the tokens of a run.
    sizing = pictures.sizing(policy.processor, policy.config, s.max_pixels)
    if size := sizing.get("size"):
        sizing |= {"min_pixels": size["shortest_edge"], "max_pixels": size["longest_edge"]}
        arguments = f"min_pixels={sizing['min_pixels']},max_pixels={sizing['max_pixels']}"
        say(f"lmms-eval sets its own cap on pixels, so add {arguments} to its --model_args.")
    _size_pictures(folder, sizing, getattr(policy.processor, "image_seq_len", None))

    if s.lora == "all":
        say("To serve the adapter unmerged, vLLM needs --enable-tower-connector-lora, or it ignores the tower's LoRA.")


def _size_pictures(folder: Path, sizing: dict[str, Any], tokens: int | None) -> None:
    """transformers 4 keeps the image processor in a file of its own, and 5 within the processor's."""
    whole = folder / "processor_config.json"
    if (folder / "preprocessor_config.json").exists():
        _edit(folder / "preprocessor_config.json", sizing)
    if whole.exists():
        stated = records.read_json(whole)
        changes = {"image_processor": stated.get("image_processor", {}) | sizing, "image_seq_len": tokens}
        _edit(whole, {name: value for name, value in changes.items() if name in stated})


def _edit(path: Path, changes: dict[str, Any]) -> None:
    records.write_json(path, records.read_json(path) | changes)


def main(what: Literal["targets", "merged"], run: Path, /, out: Path, model: str | None = None) -> None:
    """Export from a finished run.

    Args:
        what: `targets` writes a data set for TRL and datasets. `merged` writes a whole model for vLLM and lmms-eval.
        run: The run's folder.
        out: A new folder.
        model: For `merged`, the new place of the run's base model, if its folder has moved.
    """
    if out.exists():
        raise UserError(f"{out} exists, and is never overwritten. Choose another --out.")
    with records.atomically(out) as folder:
        if what == "targets":
            targets(run, folder)
        else:
            merged(run, folder, records.base_of(run, model))
    say(f"Exported to {out}.")


if __name__ == "__main__":
    guarded(lambda: tyro.cli(main))
