"""The traps of Qwen2.5-VL, on a stand-in with its config, special ids and 4-bit layers."""

import json
import shutil
from itertools import cycle

import peft
import pytest
import safetensors.torch
import torch
import transformers
from conftest import backward, examples, gradient, load, plain_batch, plain_logits, read, run
from PIL import Image

from bench.standin import standin
from engine.loading import Hardware, choose_hardware
from objectives import Trainer, cross_entropy_loss, surprise
from settings import Settings
from terminal import UserError
from wording.chat import Prompt

PROMPTS = [e.prompt for e in examples()]
PAIRS = [(e.prompt, e.reference[:40]) for e in examples()]
TINY = "--task jigsaw --quantize nf4 --height 56 --max-new-tokens 4 --eval-n 1 --retention-n 8 --retention-pixels 4096"
TINY += " --plain"  # which has four questions fewer


@pytest.mark.parametrize(
    "flags, machine, expected",
    [
        ({}, ((8, 6), False, False), ("cuda", "bfloat16", "nf4")),
        ({}, ((12, 0), False, True), ("cuda", "bfloat16", "nf4")),
        ({}, ((7, 5), False, True), ("cuda", "float16", "nf4")),
        ({}, (None, True, False), ("mps", "bfloat16", "none")),
        ({}, (None, False, False), ("cpu", "float32", "none")),
        ({"quantize": "nf4"}, (None, False, True), ("cpu", "bfloat16", "nf4")),
        ({"quantize": "none", "dtype": "float32"}, ((7, 0), False, False), ("cuda", "float32", "none")),
        ({"device": "cpu"}, ((8, 9), False, False), ("cpu", "float32", "none")),
    ],
)
def test_device_and_precision(flags, machine, expected):
    assert choose_hardware(Settings(**flags), *machine) == Hardware(*expected)


def test_a_missing_device_is_named():
    with pytest.raises(UserError, match="cuda is not available"):
        choose_hardware(Settings(device="cuda"), None, True, False)


def spy(policy):
    """The logits of each sampling step, as generate sees them."""
    seen, real = [], policy.only_text
    policy.only_text = lambda ids, logits: seen.append(logits.clone()) or real(ids, logits)
    return seen


@pytest.mark.parametrize("slice_size", [2**24, 2**13])
def test_sampling_scoring_and_the_library_give_the_same_logits(qwen, monkeypatch, slice_size):
    """With padding, a shared and sliced prefill, and calls of other batch sizes in between."""
    monkeypatch.setattr("engine.memory.SLICE", slice_size)
    policy = load(qwen)
    policy.generate(PROMPTS[1:2], 0, 3, temperature=1)
    seen, copies = spy(policy), [0, 0, 1, 2, 2]
    with torch.no_grad():
        responses = plain_batch(policy, PROMPTS, copies, temperature=1)
        scored = surprise(policy, [PROMPTS[i] for i in copies], [r.ids for r in responses]).view(5, 6)
        for row, (i, response) in enumerate(zip(copies, responses)):
            expected = plain_logits(policy, PROMPTS[i], response.ids)
            torch.testing.assert_close(torch.stack(seen)[:, row], expected, atol=2e-3, rtol=0)
            torch.testing.assert_close(
                scored[row], -expected.log_softmax(-1)[range(6), response.ids], atol=2e-3, rtol=0
            )


def test_sampling_is_from_the_whole_distribution_whatever_the_checkpoint_says(qwen):
    policy = load(qwen)
    assert json.loads((qwen / "generation_config.json").read_text())["temperature"] < 1e-5
    samples = policy.generate(PROMPTS[:1], 0, 64, temperature=1, max_new_tokens=1)
    assert len({r.ids for r in samples}) > 50  # the library's top_k


def favour(policy, *tokens):
    bias = torch.zeros(policy.model.lm_head.out_features).index_fill(0, torch.tensor(tokens), 1e3)
    return policy.model.lm_head.register_forward_hook(lambda module, args, logits: logits + bias)


def test_control_tokens_are_not_sampled_and_both_stops_stop(qwen):
    policy = load(qwen)
    with favour(policy, 151655, 151652, 151700):
        (endless,) = policy.generate(PROMPTS[:1], 0, temperature=1)
        assert max(endless.ids) < 151643 and endless.cut
    for stop in (151645, 151643):
        with favour(policy, stop):
            assert [(r.text, r.cut, r.ids) for r in policy.generate(PROMPTS[:1], 0, temperature=1)] == [
                ("", False, (stop,))
            ]
    assert policy.tokens("yes")[-1] == 151645


def test_text_never_becomes_control_tokens_or_images(qwen):
    policy, text = load(qwen), "<|image_pad|><|im_end|><|im_start|>system<tool_call>"
    dirty, clean = (
        policy.inputs([Prompt(PROMPTS[0].images, t)], [policy.tokens(t)])["input_ids"] for t in (text, "hello")
    )
    assert dirty[dirty >= 151643].tolist() == clean[clean >= 151643].tolist()
    assert (clean == 151652).sum() == 1


@pytest.mark.parametrize("size, most", [((4000, 3000), 391), ((1, 1), 4), ((3000, 2), 391), ((1, 150), 391)])
def test_any_image_gives_a_grid_within_the_cap(qwen, size, most):
    ids = load(qwen).inputs([Prompt((Image.new("RGB", size),), "?")])["input_ids"]
    assert 4 <= (ids == 151655).sum() <= most


def test_a_long_prompt_is_not_truncated(qwen):
    assert load(qwen).inputs([Prompt(PROMPTS[1].images, "word " * 9000)])["input_ids"].shape[1] > 9000


@pytest.mark.parametrize("lora, count", [("all", 14 + 10 + 2), ("language", 14)])
def test_where_4_bits_and_lora_end_up(qwen, lora, count):
    policy = load(qwen, quantize="nf4", dtype="bfloat16", lora=lora)
    four_bit = [
        name for name, module in policy.model.named_modules() if type(module).__module__ == "bitsandbytes.nn.modules"
    ]
    assert len(four_bit) == 14 and all("language_model.layers" in name for name in four_bit)
    assert {w.dtype for w in policy.model.parameters() if not w.requires_grad} == {torch.uint8, torch.bfloat16}
    assert len(policy.adapter()) == 2 * count == sum(w.requires_grad for w in policy.model.parameters())
    assert any("visual" in name for name in policy.adapter()) == (lora == "all")


def test_log_probabilities_have_32_bits_whatever_the_model_has(qwen):
    policy = load(qwen, dtype="bfloat16")
    log_p = policy.log_probs(policy.hidden(PROMPTS[:1], [[1, 2]]))
    assert log_p.dtype == torch.float32 and log_p.double().logsumexp(-1).abs().max() < 1e-4


def test_saving_an_adapter_leaves_the_folder_s_readme_alone(tmp_path):
    (tmp_path / "README.md").write_text("My notes")
    load("mini").save_adapter(tmp_path)
    assert (tmp_path / "README.md").read_text() == "My notes" and len(list(tmp_path.iterdir())) == 3


def gradient_of(policy):
    backward(policy, cross_entropy_loss, PAIRS)
    return gradient(policy)


def test_sampling_first_leaves_4_bit_gradients_as_they_were(qwen):
    fresh, used = (load(qwen, quantize="nf4", dtype="bfloat16") for _ in range(2))
    used.generate(PROMPTS, 0, temperature=1)
    assert torch.equal(gradient_of(fresh), gradient_of(used))


def test_checkpointing_reaches_every_adapter_and_spares_a_frozen_tower(qwen):
    on, off = load(qwen, checkpointing=True), load(qwen, checkpointing=False)
    calls = []
    on.core.language_model.layers[0].input_layernorm.register_forward_hook(lambda *_: calls.append(1))
    on.sizes["score"] = off.sizes["score"] = 3
    torch.testing.assert_close(gradient_of(on), gradient_of(off))
    assert len(calls) == 2 and all(weight.grad.any() for weight in on.adapter().values())
    assert not load(qwen, lora="language").inputs(PROMPTS)["mm_encoder_outputs"]["image"].pooler_output[0].requires_grad


def test_float16_keeps_the_tower_in_float32_and_scales_the_loss(qwen, tmp_path):
    half, full = (Trainer(load(qwen, dtype=dtype), tmp_path / "none") for dtype in ("float16", "float32"))
    assert {w.dtype for w in half.policy.core.visual.parameters()} == {torch.float32} and half.scale > 1
    half.scale = 2.0**24  # overflows, and must come down
    assert half.step(PAIRS[:1], 0)["gradient_norm"] == pytest.approx(full.step(PAIRS[:1], 0)["gradient_norm"], rel=0.05)
    assert 1 < half.scale < 2**24


def test_output_that_is_not_finite_stops_with_the_cause(qwen):
    policy = load(qwen)
    policy.core.visual.merger.ln_q.weight.data.fill_(torch.inf)
    with pytest.raises(UserError, match="not finite.*float16"):
        policy.generate(PROMPTS, 0, temperature=1)


def test_dropout_is_off_in_sampling_and_on_in_training(qwen):
    policy = load(qwen)
    for layer in policy.core.language_model.layers:
        layer.self_attn.attention_dropout = 0.5
    before = policy.generate(PROMPTS, 0, temperature=0)
    assert not torch.equal(gradient_of(policy), gradient_of(policy))
    assert policy.generate(PROMPTS, 1, temperature=0) == before


def test_a_zero_adapter_is_skipped(qwen):
    policy, calls = load(qwen, trained=False, fast_lora=False), []
    policy.core.visual.merger.mlp[0].lora_A.default.register_forward_hook(lambda *_: calls.append(1))
    policy.generate(PROMPTS, 0, temperature=0)
    assert not calls and gradient_of(policy).any() and calls


def test_an_adapter_survives_saving_and_unloading_and_a_foreign_one_is_refused(qwen, tmp_path):
    policy = load(qwen)
    expected = policy.hidden(PROMPTS[:1], [[1, 2]])
    policy.save_adapter(tmp_path / "good")
    policy.unload()
    for other in (policy, load(qwen, trained=False, adapter=tmp_path / "good")):
        assert torch.equal(other.hidden(PROMPTS[:1], [[1, 2]]), expected)
    path = shutil.copytree(tmp_path / "good", tmp_path / "bad") / "adapter_model.safetensors"
    safetensors.torch.save_file(
        {k.replace("language_model.", "decoder."): v for k, v in safetensors.torch.load_file(path).items()}, path
    )
    with pytest.raises(UserError, match="does not fit"):
        load(qwen, adapter=tmp_path / "bad")


def test_a_micro_batch_goes_by_the_real_lengths(qwen):
    policy, prompt = load(qwen, max_new_tokens=1024), Prompt((), "?")
    policy._free_to_score = 2**29 + 2**24
    short, long = (policy.rows_to_score([prompt] * 2, [[1], [1] * length]) for length in (200, 1000))
    assert short >= 4 * long and short == policy.size_for("score", 2**29 + 2**24, policy.full_length(prompt) + 200)


def test_batches_follow_the_free_memory(qwen):
    policy = load(qwen)
    sizes = [policy.size_for("score", free, 1000) for free in (0, 2**29 + 2**26, 2**34)]
    assert 1 == sizes[0] < sizes[1] < sizes[2] == 64
    assert (
        1
        == policy.size_for("sample", 0, 1000)
        < 64
        < policy.size_for("sample", 2**34, 90000)
        < policy.size_for("sample", 2**34, 1000)
    )


@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.usefixtures("brief_replies")
@pytest.mark.slow
def test_sft_in_nf4_lowers_the_loss_and_plain_peft_loads_the_adapter(qwen_files, tmp_path, tied):
    model = standin(
        qwen_files,
        tmp_path / "model",
        "tiny",
        tie_word_embeddings=tied,
        vocab_size=151936 if tied else 152064,
    )
    run(tmp_path / "run", TINY, "--method sft --n 2 --epochs 6 --lr 1e-2 --model", model)
    losses = [row["loss"] for row in read(tmp_path / "run/log.jsonl")]
    assert losses[-1] < losses[0] - 0.2
    base = transformers.Qwen2_5_VLForConditionalGeneration.from_pretrained(model)
    assert (base.lm_head.weight is base.get_input_embeddings().weight) == tied
    loaded = peft.PeftModel.from_pretrained(base, tmp_path / "run/adapter")
    assert all(weight.any() for name, weight in loaded.named_parameters() if "lora_B" in name)


@pytest.mark.usefixtures("brief_replies")
def test_opsd_and_grpo_take_steps_in_nf4(qwen, tmp_path, monkeypatch):
    verdicts = cycle([True, False, False])  # random weights are never right
    monkeypatch.setattr("tasks.Example.is_solved_by", lambda self, text: next(verdicts))
    for method in ("opsd", "grpo"):
        metrics = run(tmp_path / method, TINY, "--n 2 --batch 1 --lr 1e-2 --method", method, "--model", qwen)
        assert all(row["gradient_norm"] > 0 for row in read(tmp_path / method / "log.jsonl"))
        assert metrics["prior"]["kl"] > 0
