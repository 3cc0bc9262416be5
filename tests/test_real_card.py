"""On a real CUDA card, if there is one. Each command has a process of its own, since the other tests hide the card."""

import json
import os
from functools import cache

import pytest
from conftest import SMALL, command, read

pytestmark = pytest.mark.gpu


def on_the_card(*parts):
    return command(*parts, CUDA_VISIBLE_DEVICES=os.environ["REDRAFT_CARDS"])


@cache
def has_a_card():
    return on_the_card(["-c", "import torch; torch.ones(1, device='cuda')"]).returncode == 0


@pytest.fixture(autouse=True)
def card():
    if not has_a_card():
        pytest.skip("there is no CUDA GPU")


@pytest.mark.parametrize("flags", ["--quantize nf4 --lora all --anchor 1", "--dtype float16 --method opsd"])
def test_the_miniature_trains(tmp_path, flags):
    done = on_the_card("train.py", SMALL, "--task counting --device cuda", flags, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    metrics = read(tmp_path / "metrics.json")
    assert metrics["machine"]["card"] and metrics["prior"]["kl"] > 0 and not metrics["dropped_steps"]


def test_a_stand_in_agrees_with_plain_transformers(qwen_files):
    done = on_the_card("-m bench card --json --size 100m --qwen", qwen_files)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["against plain transformers"]["scores differ by, nats"] < 0.1
