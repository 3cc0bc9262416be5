"""Each fast path against the plain one, and the store of features."""

import errno
import shutil
from unittest import mock

import pytest
import safetensors.torch
import torch
import torch.nn.functional as F
from conftest import backward, examples, gradient, load, run
from PIL import Image

import engine.model
import keys
from engine import pictures, shortcuts
from objectives import cross_entropy_loss
from settings import MINI
from wording.chat import Prompt

PAIRS = [(e.prompt, e.reference[:40]) for e in examples()]
PROMPTS = [prompt for prompt, _ in PAIRS]


def assert_same_loss_and_gradient(fast, plain, pairs=PAIRS, tolerance=1e-3):
    losses = [backward(policy, cross_entropy_loss, pairs)[0] for policy in (fast, plain)]
    assert losses[0] == pytest.approx(losses[1], rel=tolerance / 10)
    assert (gradient(fast) - gradient(plain)).norm() < tolerance * gradient(plain).norm()


def test_batched_windows_are_the_tower_s_own_attention_in_fewer_calls(qwen, monkeypatch):
    prompt = Prompt((Image.effect_mandelbrot((320, 240), (-2, -1, 1, 1), 30).convert("RGB"),) * 4, "?")
    fast = load(qwen)
    monkeypatch.setattr(shortcuts, "choose_attention", lambda config, device: None)
    plain = load(qwen)
    assert_same_loss_and_gradient(fast, plain, [(prompt, "Yes.")])

    calls = []
    for policy in (fast, plain):
        with mock.patch.object(F, "scaled_dot_product_attention", wraps=F.scaled_dot_product_attention) as spy:
            policy.hidden([prompt], [[1]])
        calls.append(spy.call_count)
    assert calls == [2 + 4 + 1, 2 + 36 + 4]  # two language layers, a layer with windows, and one without


def test_the_tower_finds_its_windows_once_for_a_pass(qwen):
    policy = load(qwen)
    policy.core.visual.blocks.extend(list(policy.core.visual.blocks) * 3)
    shortcuts._windows.cache_clear()
    policy.inputs(PROMPTS[:1])
    assert shortcuts._windows.cache_info()[:2] == (6, 2)  # hits and misses, over eight layers


@pytest.mark.parametrize("dtype, tolerance", [("float32", 1e-3), ("bfloat16", 0.15)])
def test_fast_lora_gives_peft_s_gradient_and_keeps_its_weights_in_float32(dtype, tolerance):
    fast, plain = (load("mini", dtype=dtype, quantize="nf4", max_pixels=6144, fast_lora=on) for on in (True, False))
    assert_same_loss_and_gradient(fast, plain, tolerance=tolerance)
    assert {(weight.dtype, weight.grad.dtype) for weight in fast.adapter().values()} == {(torch.float32,) * 2}


@pytest.mark.parametrize("capability, flash, grouped", [(7, True, False), (8, False, False), (8, True, True)])
def test_without_flash_attention_pytorch_is_never_asked_for_grouped_queries(
    qwen, monkeypatch, capability, flash, grouped
):
    policy, asked, real = load(qwen), [], torch.nn.functional.scaled_dot_product_attention
    expected = policy.generate(PROMPTS[:1], 0, temperature=0)
    monkeypatch.setattr("torch.cuda.get_device_capability", lambda: (capability, 0))
    monkeypatch.setattr("torch.backends.cuda.is_flash_attention_available", lambda: flash)
    shortcuts.choose_attention(policy.model.config, "cuda")

    def spy(*args, **options):
        asked.append(options.get("enable_gqa", False))
        return real(*args, **options)

    monkeypatch.setattr("torch.nn.functional.scaled_dot_product_attention", spy)
    assert policy.generate(PROMPTS[:1], 0, temperature=0) == expected and any(asked) == grouped


# Stored features


def storing(model, cache, **settings):
    policy = load(model, **{"lora": "language"} | settings)
    policy.cache = cache
    return policy


def test_stored_features_give_the_same_gradient_and_each_picture_is_seen_once(qwen, tmp_path):
    fast, plain = storing(qwen, tmp_path), storing(qwen, tmp_path, feature_gib=0)
    assert fast.generate(PROMPTS, 0, temperature=0) == plain.generate(PROMPTS, 0, temperature=0)
    assert_same_loss_and_gradient(fast, plain)
    assert (fast.pictures_seen, plain.pictures_seen) == (6, 12)


def test_features_are_keyed_by_the_precision_and_the_size_and_never_outlive_a_trained_tower(qwen, tmp_path):
    def seen(trained=True, **settings):
        policy = storing(qwen, tmp_path, trained=trained, **settings)
        policy.generate(PROMPTS[:1], 0, temperature=0, max_new_tokens=1)
        return policy.pictures_seen

    assert [seen(), seen(), seen(lora="all", trained=False)] == [1, 0, 1]
    assert [seen(lora="all"), seen(dtype="bfloat16"), seen(max_pixels=3136)] == [1, 1, 1]

    # A tower whose adapter is still zero must be run for its gradient.
    policy = storing(qwen, tmp_path, lora="all", trained=False)
    backward(policy, cross_entropy_loss, PAIRS[:1])
    assert all(weight.grad.any() for name, weight in policy.adapter().items() if "visual" in name and "_B" in name)


def filled(folder, names, limit=10**6):
    store = pictures.Store(folder, limit)
    for name in names:
        store.put(name, {"pooled": torch.full((250,), float(ord(name)))})
    return store


def test_the_store_keeps_to_its_limit_and_what_a_run_has_not_used_makes_room(tmp_path):
    store = filled(tmp_path, "abc", 2500)
    assert [name for name in "abc" if store.get(name)] == ["a", "b"] and store.get("b")["pooled"][0] == 98

    store = pictures.Store(tmp_path, 2500)
    store.get("a")
    store.put("d", {"pooled": torch.ones(250)})
    assert [name for name in "abcd" if store.get(name)] == ["a", "d"]


@pytest.mark.usefixtures("brief_replies")
def test_a_tower_that_is_trained_leaves_no_features_and_a_draft_is_processed_once(qwen, tmp_path, monkeypatch):
    processed, real = [], engine.model.Model._processed

    def counted(self, prompts, cap):
        processed.extend(prompts if self.tallies == [] else ())
        return real(self, prompts, cap)

    monkeypatch.setattr(engine.model.Model, "_processed", counted)
    monkeypatch.setenv("REDRAFT_CACHE", str(tmp_path / "cache"))
    run(tmp_path / "run", "--task jigsaw --n 3 --eval-n 1 --max-new-tokens 2 --yield-only --model", qwen)
    assert len(processed) == len(set(processed)) == 3 + 1  # the drafts, and the warm-up
    assert not (tmp_path / "cache/features").exists()


def test_a_second_run_puts_no_picture_through_the_tower(tmp_path, monkeypatch):
    monkeypatch.setenv("REDRAFT_CACHE", str(tmp_path / "cache"))
    flags = "--task counting --feature-gib 1 --n 8 --eval-n 2 --retention-n 8"
    first, second = (run(tmp_path / method, flags, "--method", method) for method in ("redraft", "sft"))
    assert first["machine"]["pictures_seen"] >= 18 and second["machine"]["pictures_seen"] == 0


# No run spoils the cache for another


def test_a_file_that_is_not_what_its_name_says_is_not_used(tmp_path):
    store = filled(tmp_path, "abcd")
    a, b, c = (tmp_path / f"{name}.safetensors" for name in "abc")
    a.write_bytes(b.read_bytes())
    b.write_bytes(b.read_bytes()[:-500] + bytes(500))
    c.write_bytes(b"torn")
    assert [name for name in "abcd" if store.get(name)] == ["d"]


def test_a_full_disk_skips_the_store(tmp_path, monkeypatch):
    def full(*args, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("records.write_bytes", full)
    store = pictures.Store(tmp_path, 10**6)
    store.put("a", {"pooled": torch.ones(2)})
    assert store.get("a") is None


def test_features_are_keyed_by_the_model_and_by_the_code_that_computes_them(tmp_path, monkeypatch):
    other = shutil.copytree(MINI, tmp_path / "other")
    weights = safetensors.torch.load_file(MINI / "model.safetensors")
    safetensors.torch.save_file({name: 2 * weight for name, weight in weights.items()}, other / "model.safetensors")
    seen = []
    for folder, code in (("mini", "old"), ("mini", "old"), (other, "old"), ("mini", "new")):
        monkeypatch.setattr(engine.model, "_SEEING_CODE", code)
        policy = storing(folder, tmp_path / "cache", max_pixels=6144)
        policy.inputs(PROMPTS[:1])
        seen.append(policy.pictures_seen)
    assert seen == [1, 0, 1, 1]


def test_pictures_that_differ_only_in_their_palette_have_two_keys():
    red, blue = (Image.new("P", (8, 8), colour) for colour in ((255, 0, 0), (0, 0, 255)))
    assert red.tobytes() == blue.tobytes() and keys.digest(red) != keys.digest(blue)
