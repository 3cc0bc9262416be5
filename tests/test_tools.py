"""Exports, the wheel, and the commands that build and benchmark."""

import os
import re
import shutil
import socket
import subprocess
import sys
from dataclasses import asdict
from functools import partial

import datasets
import pytest
import torch
import transformers
from conftest import ROOT, SMALL, argv, command, examples, load, plain_logits, read, run
from PIL import Image
from safetensors.torch import load_file

import records
from extras import ask, export
from policy import policy_of
from settings import MINI
from terminal import UserError


@pytest.mark.slow
def test_exported_targets_load_and_train_in_trl_on_two_processes(runs, tmp_path):
    export.main("targets", runs / "redraft", tmp_path / "targets")
    table, rows = datasets.load_dataset(str(tmp_path / "targets"), split="train"), read(runs / "redraft/targets.jsonl")
    assert [row[0]["content"][0]["text"] for row in table["completion"]] == [row["target"] for row in rows]
    assert table[0]["images"][0].size == (85, 64) and table[0]["prompt"][0]["content"][1]["text"] == rows[0]["question"]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # accelerate's --multi_gpu launcher is torchrun, which starts CPU processes just as well; its --cpu one needs MPI.
    launch = f"-m accelerate.commands.launch --multi_gpu --num_processes 2 --main_process_ip 127.0.0.1 --main_process_port {port}"
    flags = "--model mini/model --use_cpu --bf16 false --per_device_train_batch_size 8 --num_train_epochs 1 --save_strategy epoch --ddp_find_unused_parameters false"
    done = command(
        launch, "extras/trl_sft.py", flags, "--targets", tmp_path / "targets", "--output_dir", tmp_path / "out"
    )
    assert done.returncode == 0, done.stderr
    [checkpoint] = (tmp_path / "out").glob("checkpoint-*")
    assert len(list(checkpoint.glob("rng_state_*"))) == 2
    assert read(checkpoint / "trainer_state.json")["global_step"] == -(-len(rows) // 16)

    # In bfloat16, nearly all of these updates would round to nothing.
    before, after = (load_file(folder / "model.safetensors") for folder in (MINI, tmp_path / "out"))
    layer = next(name for name in before if name.endswith("layers.0.mlp.up_proj.weight") and "visual" not in name)
    moved = next(weight for name, weight in after.items() if name.endswith(layer.partition("model.")[2]))
    assert (moved != before[layer]).float().mean() > 0.99


def test_a_merged_model_has_the_adapters_logits(tmp_path, capsys):
    run(tmp_path / "run", "--task counting --method sft --quantize nf4 --lora all --lr 1e-2")
    export.main("merged", tmp_path / "run", tmp_path / "merged")
    assert "--enable-tower-connector-lora" in capsys.readouterr().out
    policy, prompt = policy_of(tmp_path / "run", dtype="float32", quantize="none"), examples()[2].prompt
    ids = policy.tokens(examples()[2].reference)
    with torch.no_grad():
        adapted = plain_logits(policy, prompt, ids)
        with policy.base():
            base = plain_logits(policy, prompt, ids)
        policy.model = transformers.AutoModelForImageTextToText.from_pretrained(tmp_path / "merged")
        policy.processor = transformers.AutoProcessor.from_pretrained(tmp_path / "merged")
        assert {weight.dtype for weight in policy.model.parameters()} == {torch.bfloat16}
        policy.model.float()
        assert (plain_logits(policy, prompt, ids) - adapted).norm() < 0.03 * (base - adapted).norm()


@pytest.mark.usefixtures("brief_replies")
def test_a_merged_model_has_its_base_s_files_and_the_run_s_pictures_and_decoding(qwen_files, qwen, tmp_path, capsys):
    flags = "--task clock --method sft --n 1 --eval-n 1 --max-new-tokens 1 --retention-n 8 --retention-pixels 4096"
    run(tmp_path / "run", flags, "--max-pixels 12544 --model", qwen)
    export.main("merged", tmp_path / "run", tmp_path / "merged")
    pictures = transformers.AutoProcessor.from_pretrained(tmp_path / "merged").image_processor
    assert pictures(Image.new("RGB", (896, 896)))["image_grid_thw"].tolist() == [[1, 8, 8]]  # 112 by 112 pixels
    assert "max_pixels=12544" in capsys.readouterr().out

    assert read(tmp_path / "merged/tokenizer_config.json") == read(qwen_files / "tokenizer_config.json")
    assert read(qwen / "config.json").items() <= read(tmp_path / "merged/config.json").items()
    decoding = transformers.GenerationConfig.from_pretrained(tmp_path / "merged")
    assert (decoding.repetition_penalty, decoding.temperature, decoding.top_k) == (1, 0.7, 0)


def test_a_base_that_has_moved_is_named_anew(tmp_path, capsys):
    run(tmp_path / "run", "--task clock --n 2 --method sft --model", shutil.copytree(MINI, tmp_path / "a"))
    moved = str((tmp_path / "a").rename(tmp_path / "b"))
    picture = next(tmp_path.glob("run/images/*/*"))
    for use in (
        partial(ask.main, tmp_path / "run", (picture,)),
        partial(export.main, "merged", tmp_path / "run", tmp_path / "m"),
    ):
        with pytest.raises(UserError, match="has moved.*--model"):
            use()
        use(model=moved)
    assert "\\boxed" in capsys.readouterr().out and (tmp_path / "m/model.safetensors").exists()


def test_a_command_that_a_notebook_starts_can_plot():
    done = command(["-c", "import analysis.figures"], MPLBACKEND="a_backend_that_is_not_installed")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("model", ["mini", "smol"])
def test_the_manual_s_script_answers_as_ask_does(cli, request, tmp_path, capsys, model):
    if model == "mini":
        out = request.getfixturevalue("runs") / "sft"
    else:  # an adapter that is far from zero, without the minutes that a run would take
        policy = load(request.getfixturevalue("smol"), lora="language")
        policy.save_adapter((out := tmp_path / "run") / "adapter")
        config = asdict(policy.settings) | {"max_pixels": 512 * 512, "boxes": False, "task": ["custom"], "format": 3}
        records.write_json(
            out / "config.json", config | asdict(policy.hardware) | {"model_key": policy.key, "prompts_key": ""}
        )
        records.write_json(out / "metrics.json", {})
        (out / "responses.jsonl").write_bytes(
            records.as_lines([{"task": "custom", "question": "What is this?", "answer": "a", "images": [""]}])
        )

    examples()[2].images[0].save(picture := tmp_path / "picture.png")
    [script] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/tools.md").read_text("utf-8"), re.S)
    (tmp_path / "answer.py").write_text(script)
    said = cli("answer.py", out, picture, cwd=tmp_path)
    capsys.readouterr()
    ask.main(out, (picture,), read(out / "responses.jsonl")[0]["question"])
    assert (answer := capsys.readouterr().out.strip()) and said.strip().endswith(answer)


@pytest.mark.slow
def test_the_wheel_has_one_private_folder_and_runs_anywhere(tmp_path):
    source = shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "runs", "build", "*.egg-info")
    )
    done = command(
        "-m pip install --quiet --no-deps --no-build-isolation --no-index --target", tmp_path / "site", source
    )
    assert done.returncode == 0, done.stderr
    assert {path.name.split("-")[0] for path in (tmp_path / "site").iterdir()} == {"_redraft", "bin", "redraft"}
    for line in (
        "data --task clock --mini --n 16 --eval-n 2 --out set",
        f"train {SMALL} --task clock --data set --out run",
        "analyze run --quick --out page",
    ):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        subprocess.run(
            [sys.executable, tmp_path / "site/bin/redraft", *argv(line)], cwd=tmp_path, env=environment, check=True
        )
    assert read(tmp_path / "run/metrics.json")["yield"]["clock"]["repaired"] and (tmp_path / "page/index.html").exists()


@pytest.mark.slow
def test_pretraining_resumes_to_the_same_weights(tmp_path, monkeypatch):
    from mini import __main__ as pretraining

    monkeypatch.setattr(pretraining.blank, "create", lambda folder: shutil.copytree(MINI, folder))  # for speed
    monkeypatch.setattr(pretraining, "fingerprint", str)
    monkeypatch.setattr(torch.optim, "Muon", partial(torch.optim.Muon, ns_steps=0))  # its bfloat16 is slow on many CPUs
    monkeypatch.setattr(pretraining, "SAVE_EVERY", 2)
    pretraining.main(3, out=tmp_path / "whole", work=tmp_path)
    real, steps = pretraining.lessons, []

    def lessons(step):
        steps.append(step)
        if len(steps) == 3:
            raise KeyboardInterrupt
        return real(step)

    monkeypatch.setattr(pretraining, "lessons", lessons)
    with pytest.raises(KeyboardInterrupt):
        pretraining.main(3, out=tmp_path / "stopped", work=tmp_path)
    pretraining.main(3, out=tmp_path / "stopped", work=tmp_path)
    weights = [
        (folder / "model.safetensors").read_bytes() for folder in (tmp_path / "whole", tmp_path / "stopped", MINI)
    ]
    assert steps == [0, 1, 2, 2] and weights[0] == weights[1] != weights[2]


def test_the_memory_counter_follows_live_tensors():
    from bench.memory import LiveTensors

    with LiveTensors("cpu") as live:
        start = live.now
        for _ in range(3):
            (torch.ones(1000)[:10].view(2, 5), torch.ones(500))
    assert (live.peak - start, live.now - start) == (6000, 0)
