"""The benchmarks count what they say that they count."""

import json

import pytest
import torch
from conftest import backward, command, examples, load, plain_batch

from bench import __main__ as bench
from bench import batch
from bench.batch import real_lengths
from bench.memory import LiveTensors
from objectives import cross_entropy_loss
from terminal import UserError


def test_the_lengths_are_like_real_ones():
    lengths = real_lengths(640)
    assert sum(length > 512 for length in lengths) / 640 == pytest.approx(0.05, 0.2)


def test_slots_and_steps_on_a_hand_worked_stage(tmp_path):
    found = batch.refilling("mini", tmp_path, ([20] + [2] * 31) * 2)
    # The plain loop waits twice for 20 tokens. Ours has all the rows in by its third burst of two.
    assert found["steps_plain"] == 40 and found["slots_in_use_plain"] == round(164 / 32 / 40, 3)
    assert 20 <= found["steps"] <= 24


@pytest.mark.slow
def test_the_memory_benchmark_prints_only_its_json(qwen_files):
    done = command("-m bench memory --json --size tiny --tokens 128 --sampled 2 --qwen", qwen_files)
    found = json.loads(done.stdout)
    assert found["weights_gib"] < found["anchored_gib"] <= found["train_gib"] * 1.02


def test_the_card_s_benchmark_is_refused_without_a_card():
    with pytest.raises(UserError, match="needs a CUDA GPU"):
        bench.main("card")


def test_hollow_products_take_the_memory_of_real_ones(qwen):
    policy, peaks = load(qwen, quantize="nf4", dtype="bfloat16"), []
    for hollow in (False, False, True):  # the first pass fills the caches
        policy.model.zero_grad()
        with LiveTensors("cpu", hollow) as live:
            start = live.now
            backward(policy, cross_entropy_loss, [(examples()[1].prompt, "Yes.")])
            with torch.no_grad():
                plain_batch(policy, [examples()[1].prompt], [0, 0], 0, 2)
        peaks.append(live.peak - start)
    assert peaks[2] == pytest.approx(peaks[1], rel=0.02)
