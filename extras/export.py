"""Hand a run to other tools: its targets as a data set, or its adapter merged into a 16-bit model."""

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


def merged(run: Path, folder: Path) -> None:
    from policy import policy_of  # only now, since it needs torch

    if not (run / "adapter").exists():
        raise UserError(f"{run} has no adapter.")
    policy = policy_of(run, device="cpu", dtype="bfloat16", quantize="none")  # 4 bits would round the update away
    policy.save_merged(folder)

    if policy.settings.lora == "all":
        say("To serve the adapter unmerged, vLLM needs --enable-tower-connector-lora, or it ignores the tower's LoRA.")


def main(what: Literal["targets", "merged"], run: Path, /, out: Path) -> None:
    """Export from a finished run.

    Args:
        what: `targets` writes a data set for TRL and datasets. `merged` writes a whole model for vLLM and lmms-eval.
        run: The run's folder.
        out: A new folder.
    """
    if out.exists():
        raise UserError(f"{out} exists, and is never overwritten. Choose another --out.")
    with records.atomically(out) as folder:
        (targets if what == "targets" else merged)(run, folder)
    say(f"Exported to {out}.")


if __name__ == "__main__":
    guarded(lambda: tyro.cli(main))
