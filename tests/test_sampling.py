"""The refilled batch against the plain one."""

from random import Random

import pytest
import torch
from conftest import examples, load, plain_batch, plain_logits

from engine import refill, shortcuts
from engine.batch import prefill
from terminal import UserError
from wording.chat import Prompt

PROMPTS = [e.prompt for e in examples(4)]
PROMPTS += [Prompt(p.images, f"{p.text} {'Look closely. ' * i}") for i, p in enumerate(PROMPTS, 1)]


def end_at_random(policy):
    """Random weights never stop, so make them: wherever the likeliest token's id is a multiple of five."""

    def hook(module, args, logits):
        ends = logits.argmax(-1) % 5 == 0
        return logits + 1e3 * ends[..., None] * (torch.arange(logits.shape[-1]) == policy.stops[0])

    policy.model.lm_head.register_forward_hook(hook)


def plain(policy, prompts, **options):
    with torch.no_grad():
        return plain_batch(policy, prompts, list(range(len(prompts))), **options)


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize("name", ["mini", "qwen"])
def test_greedy_text_is_the_plain_version_s(request, name, trained):
    if name == "mini":
        policy = load("mini", trained, sample_batch=3, max_new_tokens=48, max_pixels=6144)
    else:
        policy = load(request.getfixturevalue("qwen"), trained, sample_batch=3, max_new_tokens=8)
        end_at_random(policy)
    expected = plain(policy, PROMPTS, temperature=0)
    assert len({len(r.ids) for r in expected}) > 2  # so rows leave and join at different times
    assert policy.generate(PROMPTS, 0, temperature=0) == expected
    assert policy.generate(PROMPTS[:3], 0, 2, temperature=0) == [r for r in expected[:3] for _ in range(2)]


@pytest.mark.parametrize("trained", [False, True])
def test_logits_are_the_library_s_through_every_refill(qwen, monkeypatch, trained):
    monkeypatch.setattr("engine.memory.SLICE", 2**13)  # prompts are prefilled apart, and in slices
    policy = load(qwen, trained, sample_batch=5, max_new_tokens=7)
    seen, rng, real = {}, Random(0), policy.only_text

    def spy(ids, logits):
        for row, values in zip(sampler.live, logits):
            seen.setdefault(row, []).append(values.clone())
        ends = torch.tensor([rng.random() < 0.25 for _ in ids])
        return real(ids, logits + 1e3 * ends[:, None] * (torch.arange(logits.shape[1]) == policy.stops[0]))

    policy.only_text = spy
    with shortcuts.for_sampling(policy):
        sampler = refill.Refill(policy, policy._decode, PROMPTS[:6], policy._job(0, 2, 1))
        rows = sampler.run()
    assert len({len(row) for row in rows}) > 3 and max(map(len, rows)) == 7
    with torch.no_grad():
        for row, ids in enumerate(rows):
            expected = plain_logits(policy, PROMPTS[row // 2], ids)
            torch.testing.assert_close(torch.stack(seen[row][: len(ids)]), expected, atol=2e-3, rtol=0)


def test_the_cheap_adapter_is_within_rounding_of_peft_s_in_nf4(qwen):
    policy = load(qwen, quantize="nf4", dtype="bfloat16", lora="language")
    with torch.no_grad():
        theirs = policy.hidden(PROMPTS[:1], [[1, 2, 3]]).float()
        with policy.base():
            without = policy.hidden(PROMPTS[:1], [[1, 2, 3]]).float()
    with shortcuts.for_sampling(policy):
        ours = policy.hidden(PROMPTS[:1], [[1, 2, 3]]).float()
    assert (ours - theirs).norm() < 0.3 * (without - theirs).norm()


def test_under_base_the_adapter_is_off():
    trained, untrained = (load("mini", flag, max_new_tokens=30) for flag in (True, False))
    with trained.base():
        assert trained.generate(PROMPTS, 0, temperature=1) == untrained.generate(PROMPTS, 0, temperature=1)
    assert trained.generate(PROMPTS, 0, temperature=1) != untrained.generate(PROMPTS, 0, temperature=1)


def test_the_batch_stays_full_and_a_prompt_is_prefilled_once(monkeypatch):
    policy, rng, widths, prefilled = load("mini", False, sample_batch=16, max_new_tokens=100), Random(0), [], []

    def stop_now_and_then(ids, logits):
        widths.append(len(ids))
        chosen = [policy.stops[0] if rng.random() < 0.05 else 0 for _ in ids]
        return torch.full_like(logits, -torch.inf).scatter(1, torch.tensor(chosen)[:, None], 0)

    policy.only_text, real = stop_now_and_then, refill.prefill
    monkeypatch.setattr(
        refill, "prefill", lambda model, prompts, *a: prefilled.extend(prompts) or real(model, prompts, *a)
    )
    responses = policy.generate(PROMPTS * 12, 0, 2, temperature=1)
    assert sum(len(r.ids) for r in responses) > 0.7 * 16 * len(widths) and max(widths) == 16
    assert len(prefilled) == 96


@pytest.mark.parametrize("sample_batch", [16, 0])
def test_running_out_of_memory_shrinks_the_batch_and_loses_no_token(sample_batch):
    policy = load("mini", sample_batch=sample_batch, max_new_tokens=48, max_pixels=6144)
    expected, steps, tight = policy.generate(PROMPTS, 0, 2, temperature=0), [], [4]
    real = policy.only_text

    def only_text(ids, logits):
        if len(steps) >= 18 and len(ids) > tight[0]:
            raise torch.OutOfMemoryError("CUDA out of memory")
        steps.append(len(ids))
        return real(ids, logits)

    policy.only_text = only_text
    assert policy.generate(PROMPTS, 0, 2, temperature=0) == expected
    assert steps[0] == 16 and max(steps[18:]) <= 4
    assert sum(steps[18:]) < 0.6 * sum(len(r.ids) for r in expected)  # it went on, and did not start again
    tight[0] = 0
    with pytest.raises(UserError, match="one example does not fit.*--max-pixels"):
        policy.generate(PROMPTS, 0, temperature=0)


def test_a_lack_of_memory_halves_the_rows_in_use_and_the_batch_grows_back():
    policy, widths = load("mini", False, sample_batch=1000, max_new_tokens=2, max_pixels=6144), []
    real = policy.only_text

    def only_text(ids, logits):
        widths.append(len(ids))
        if len(widths) == 1:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return real(ids, logits)

    # Two rows were in use, of the thousand that there was room for.
    policy.only_text = only_text
    policy.generate(PROMPTS[:2], 0, temperature=0)
    assert widths[:2] == [2, 1]
    policy.generate(PROMPTS, 0, 4, temperature=0)
    assert widths[-1] == 32

    # Within one call, too.
    widths.clear()
    policy.sizes["sample"] = 4
    policy.generate(PROMPTS, 0, 4, temperature=0)
    assert widths[:2] == [4, 2] and 4 in widths[2:]


def test_a_row_that_is_not_finite_is_dropped_and_counted_and_many_stop_the_run(tmp_path, capsys):
    policy, broken = load("mini", False, max_new_tokens=4, max_pixels=6144), [0]
    expected = policy.generate(PROMPTS, 0, temperature=0)
    policy.work = tmp_path

    def spoil(module, args, logits):
        logits[broken, -1, 5] = torch.nan
        broken.clear()

    policy.model.lm_head.register_forward_hook(spoil)
    for _ in ("sampled", "read back"):
        responses = policy.sample(PROMPTS, "draft", temperature=0)
        assert [r.refused for r, e in zip(responses, expected) if r.text != e.text] == ["not finite"]
        assert "Dropped 1 of the 8" in capsys.readouterr().out
    broken += range(3)
    with pytest.raises(UserError, match="not finite for 3 prompts"):
        policy.generate(PROMPTS, 0, temperature=0)


def test_every_burst_draws_numbers_of_its_own():
    policy = load("mini", False, sample_batch=1, max_new_tokens=6, max_pixels=6144)
    assert len({r.ids for r in policy.generate(PROMPTS[:1], 0, 4, temperature=5.0)}) == 4


def test_a_row_is_sized_with_its_response():
    short, long = (load("mini", max_new_tokens=limit) for limit in (10, 1010))
    text = short.config.text_config
    per_token = 2 * text.num_hidden_layers * text.num_key_value_heads * text.hidden_size // text.num_attention_heads * 4
    sizes = [refill.Refill(policy, None, PROMPTS, policy._job(0, 1)).row_bytes() for policy in (short, long)]
    assert sizes[1] - sizes[0] >= 1000 * per_token
    assert long.size_for("sample", 2**31, 2000) < short.size_for("sample", 2**31, 1000)


def test_long_prompts_get_fewer_rows_and_their_length_is_known_beforehand(qwen, monkeypatch):
    policy = load(qwen)
    long = Prompt(PROMPTS[1].images, "word " * 3000)
    for prompt in (long, *PROMPTS[:2]):
        assert policy.full_length(prompt) == pytest.approx(
            policy.inputs([prompt])["input_ids"].shape[1], rel=0.05, abs=25
        )
    monkeypatch.setattr("engine.memory.free_bytes", lambda device: 2**34)
    rooms = [refill.Refill(policy, None, [prompt], policy._job(0, 1)).room() for prompt in (long, PROMPTS[1])]
    assert 64 < rooms[0] < rooms[1]


def test_responses_are_counted_as_they_finish(monkeypatch):
    counted = []
    monkeypatch.setattr("tqdm.tqdm.update", lambda bar, n=1: (counted.append(n), setattr(bar, "n", bar.n + n)))
    load("mini", False, sample_batch=4, max_new_tokens=60).sample(PROMPTS, "draft", n=2)
    assert sum(counted) == 16 and len([n for n in counted if n]) > 4


def test_decoding_writes_keys_and_values_in_place(qwen):
    policy = load(qwen)
    with torch.no_grad():
        batch = prefill(policy, PROMPTS[:2])
        policy._decode(batch, 0, 2)  # makes room for the next tokens
        batch.extend(torch.full((2, 2), 100))
        before = [layer.keys.data_ptr() for layer in batch.cache.layers], batch.cache.get_seq_length()
        policy._decode(batch, 0, 5)
    assert ([layer.keys.data_ptr() for layer in batch.cache.layers], batch.cache.get_seq_length() - 5) == before


def test_a_response_may_outgrow_its_spare_columns(qwen, monkeypatch):
    policy = load(qwen, max_new_tokens=9)
    expected = policy.generate(PROMPTS[:3], 0, temperature=0)
    monkeypatch.setattr("engine.memory.SPARE", 2)
    assert policy.generate(PROMPTS[:3], 0, temperature=0) == expected


def test_stored_samples_have_their_ids(tmp_path):
    policy = load("mini", max_pixels=6144)
    policy.work = tmp_path
    fresh, stored = (policy.sample(PROMPTS[:2], "draft") for _ in range(2))
    assert fresh == stored and all(response.ids for response in stored)
