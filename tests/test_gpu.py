"""The CUDA path, on a pretend card. The miniature stands in wherever a method needs answers that are right."""

import gc
import math
from functools import partial

import bitsandbytes
import pytest
import safetensors.torch
import torch
from conftest import adapter, examples, load, read, run
from pretend_gpu import pretend_gpu

import objectives
import train
from bench import card as card_benchmark
from bench.standin import standin
from engine import memory
from engine.model import Model
from engine.refill import Refill
from extras import ask
from settings import Settings
from terminal import UserError

AMPERE, TURING = (8, 6), (7, 5)
DTYPES = {AMPERE: "bfloat16", TURING: "float16"}
MEGABYTE = 10**6

# What Qwen gets by default, and then the smallest run that has two steps.
AS_QWEN = "--device auto --quantize auto --checkpointing --lora all --micro-batch 0 --sample-batch 0"
AS_QWEN += " --fast-lora --feature-gib 1"
TINY = f"{AS_QWEN} --task counting --n 4 --batch 2 --eval-n 1 --retention-n 8 --max-new-tokens 32"
SFT = f"{TINY} --method sft --max-new-tokens 2"
FLAGS = {"opsd": "--max-new-tokens 2", "grpo": "--n 2 --group 4"}


def on_the_card(**settings):
    return load("mini", dtype="auto", max_pixels=6144, **settings)


def leave(card, room):
    """Another program takes all of the card but so many bytes."""
    gc.collect()
    card.taken = card.memory - card.used - int(room)


def assert_trained(out, capability):
    config, machine = read(out / "config.json"), read(out / "metrics.json")["machine"]
    assert (config["device"], config["dtype"], config["quantize"]) == ("cuda", DTYPES[capability], "nf4")
    assert (machine["card"], machine["card_gib"]) == ("Pretend GPU", 4) and machine["peak_memory_gib"] < 0.5

    losses = [row["loss"] for row in read(out / "log.jsonl") if row["loss"] is not None]
    assert losses and all(map(math.isfinite, losses))
    for name, weight in safetensors.torch.load(adapter(out)).items():
        assert weight.dtype == torch.float32 and weight.isfinite().all() and weight.any(), name


# Whole runs


@pytest.mark.parametrize(
    "method, capability",
    [("redraft", AMPERE), ("redraft", TURING), ("rs", AMPERE), ("opsd", AMPERE), ("grpo", TURING)],
    ids=DTYPES.get,
)
def test_a_method_runs_through(tmp_path, method, capability):
    """SFT does so below, on both cards."""
    with pretend_gpu(capability):
        run(tmp_path, TINY, "--method", method, FLAGS.get(method, ""))
    assert_trained(tmp_path, capability)


def test_blends_run_through(tmp_path):
    with pretend_gpu(TURING):
        run(tmp_path, TINY, "--blends 2")
    assert_trained(tmp_path, TURING)
    assert any(row["surprise"] for row in read(tmp_path / "rollouts.jsonl"))


def test_the_anchor_runs_through(tmp_path, monkeypatch):
    monkeypatch.setattr("engine.anchors._TOKENS", 2)
    monkeypatch.setattr("engine.anchors._WITH_A_PICTURE", 2)
    with pretend_gpu(TURING):
        run(tmp_path, SFT, "--anchor 1")
    assert_trained(tmp_path, TURING)
    assert read(tmp_path / "log.jsonl")[1]["anchor_kl"] > 0


@pytest.mark.slow
def test_the_card_s_benchmark_passes_and_can_fail(qwen_files, tmp_path, monkeypatch, capsys):
    model = standin(qwen_files, tmp_path / "model", "tiny")
    monkeypatch.setattr(card_benchmark, "Settings", partial(Settings, height=56))
    padded, real = [], Refill.burst
    monkeypatch.setattr(
        Refill, "burst", lambda self, size: padded.append(not self.batch.mask.all()) or real(self, size)
    )
    with pretend_gpu(AMPERE, 2**33):
        found = card_benchmark.measure(model, tmp_path, prompts=2, tokens=4, rows=2)
        assert capsys.readouterr().err.count("stay in host memory") == 1
        assert sum(padded) >= 2 * 3  # the drafts, the revisions and the greedy check, on both cards
        assert found["as a 6 GB card"]["peak GiB"]["train"] > found["as it is"]["peak GiB"]["load"] > 0
        assert found["against plain transformers"]["scores differ by, nats"] < 0.05

        s = Settings(model=str(model))
        with pytest.raises(UserError, match="differ from plain transformers"):
            card_benchmark._against_plain(s, examples(1), 2, [((100, 200), [0.0, 0.0])])


def test_stored_features_go_to_the_gpu_and_back(tmp_path):
    with pretend_gpu(TURING):
        metrics = run(tmp_path, TINY, "--lora language --no-cache")
    assert_trained(tmp_path, TURING)
    assert 4 + 1 + 8 <= metrics["machine"]["pictures_seen"] <= 4 + 1 + 14  # two of the eight prior questions show tiles


@pytest.mark.usefixtures("brief_replies")
def test_a_stand_in_with_qwens_vocabulary_and_tied_head_runs_through(qwen, tmp_path):
    with pretend_gpu(TURING):
        run(tmp_path, TINY, "--method opsd --max-new-tokens 2 --n 2 --height 56 --retention-pixels 3136 --model", qwen)
    assert_trained(tmp_path, TURING)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("card")
    with pretend_gpu(TURING):
        run(out, SFT)
    return out


def test_a_resumed_run_ends_the_same(finished, tmp_path, monkeypatch):
    real, steps = objectives.Trainer.step, []

    def step(trainer, batch, lr):
        steps.append(len(trainer.log) + 1)
        if steps == [1, 2]:
            raise KeyboardInterrupt
        return real(trainer, batch, lr)

    monkeypatch.setattr(objectives.Trainer, "step", step)
    with pretend_gpu(TURING), pytest.raises(KeyboardInterrupt):
        run(tmp_path, SFT, "--save-every 0")
    with pretend_gpu(TURING):
        run(tmp_path, SFT, "--sample-batch 4")  # which may change, so that a run that is too slow can be put right
    assert steps == [1, 2, 2] and adapter(tmp_path) == adapter(finished)
    assert_trained(tmp_path, TURING)


def test_a_finished_run_can_be_asked_with_the_card_and_without(finished, tmp_path, capsys):
    picture = tmp_path / "picture.png"
    examples()[2].images[0].save(picture)
    with pretend_gpu(TURING) as card:
        ask.main(finished, (picture,), "How many red stars are in this image?", base=True)
    said = capsys.readouterr()
    assert card.peak and "Trained: I" in said.out and "Untrained: I" in said.out and "may differ" not in said.err

    ask.main(finished, (picture,), "How many red stars are in this image?")
    said = capsys.readouterr()
    assert said.out.startswith("I") and "The run used cuda in float16" in said.err


# Precision and room


@pytest.mark.parametrize("capability, tower", [(AMPERE, torch.bfloat16), (TURING, torch.float32)])
def test_every_weight_is_on_the_card_and_unloading_frees_it(capability, tower):
    with pretend_gpu(capability) as card:
        policy = on_the_card()
        assert all(card.holds(tensor) for tensor in (*policy.model.parameters(), *policy.model.buffers()))
        assert isinstance(policy.core.language_model.layers[0].mlp.up_proj.base_layer, bitsandbytes.nn.Linear4bit)
        assert policy.core.visual.patch_embed.proj.weight.dtype == tower

        # A reviser needs the room, and afterwards the learner must be as it was.
        prompts = [example.prompt for example in examples(1)]
        before, loaded = policy.generate(prompts, seed=0), card.used
        policy.unload()
        assert card.used < loaded / 100
        assert policy.generate(prompts, seed=0) == before


# A card that is small: frozen weights stay in host memory

SMALL_CARD = 2 * 2**30


@pytest.mark.parametrize("capability", DTYPES, ids=DTYPES.get)
def test_weights_on_the_host_give_the_same_adapter(tmp_path, capability, capsys, caplog):
    for name, size in (("large", 2**32), ("small", SMALL_CARD)):
        with pretend_gpu(capability, size) as card:
            run(tmp_path / name, TINY, "--n 2 --batch 1 --no-cache")
        assert capsys.readouterr().err.count("stay in host memory") == bool(card.pinned) == (name == "small")
        assert "meta device" not in caplog.text
    assert adapter(tmp_path / "small") == adapter(tmp_path / "large")


def test_an_untied_embedding_stays_there_too_and_loading_never_holds_them(qwen_files, tmp_path):
    model, found = standin(qwen_files, tmp_path / "model", "tiny", tie_word_embeddings=False), []
    for size in (2**32, SMALL_CARD):
        with pretend_gpu(AMPERE, size) as card:
            policy = load(model, dtype="auto")
            away = {name: weight for name, weight in policy.model.named_parameters() if not card.holds(weight)}
            found.append((card.peak, policy.generate([examples(1)[0].prompt], 0, temperature=0)))
    assert len(away) == 1 + 2 * 5 + 2 and all("visual" in name or "embed_tokens" in name for name in away)
    assert found[0][0] - found[1][0] > 0.9 * sum(weight.nbytes for weight in away.values())
    assert found[0][1] == found[1][1]


def test_with_weights_on_the_host_a_model_is_unloaded_saved_continued_and_merged(tmp_path):
    prompts = [examples(1)[0].prompt]
    with pretend_gpu(AMPERE, SMALL_CARD):
        policy = on_the_card(quantize="none")
        said = policy.generate(prompts, 0)
        policy.unload()
        policy.save_adapter(tmp_path / "adapter")
        continued = on_the_card(trained=False, quantize="none", adapter=tmp_path / "adapter")
        assert policy.generate(prompts, 0) == continued.generate(prompts, 0) == said


def test_a_family_that_overflows_gets_float32_unless_its_run_began_in_float16(finished, tmp_path, monkeypatch):
    monkeypatch.setattr("engine.loading._OVERFLOW_IN_FLOAT16", ("qwen2_5_vl",))
    with pretend_gpu(TURING):
        assert Model(Settings(model="mini")).hardware.dtype == "float32"
        assert run(finished, SFT) == read(finished / "metrics.json")
    with pretend_gpu(AMPERE):
        assert Model(Settings(model="mini")).hardware.dtype == "bfloat16"


# A card that is too small


def test_a_small_card_shrinks_both_batches_and_the_run_finishes(tmp_path, monkeypatch, capsys):
    real, sizes, limits, halved = train.learn, {}, [], memory.halved
    monkeypatch.setattr("engine.refill.memory.halved", lambda size: limits.append(size // 2) or halved(size))

    def learn(run):
        real(run)
        sizes.update(run.policy.sizes)

    monkeypatch.setattr(train, "learn", learn)
    with pretend_gpu(AMPERE) as card:
        leave(card, 6 * MEGABYTE)
        run(tmp_path, SFT, "--n 8 --batch 8 --micro-batch 8 --eval-n 16 --sample-batch 128 --no-cache")
    assert 64 in limits and 1 <= sizes["score"] < 8
    assert "Out of memory; going on with" in capsys.readouterr().out
    assert_trained(tmp_path, AMPERE)


def test_when_the_card_fills_up_during_sampling_no_token_is_lost(capsys, monkeypatch):
    real, begun = Refill.burst, []

    def burst(refill, size):
        """Another program takes the room as soon as the first responses are finished."""
        real(refill, size)
        if not begun:
            begun.extend([refill, [list(row) for row in refill.tokens], refill.tally.responses])
            leave(card, 0)

    monkeypatch.setattr(Refill, "burst", burst)
    with pretend_gpu(AMPERE) as card:
        policy = on_the_card(trained=False, max_new_tokens=32)
        responses = policy.generate([example.prompt for example in examples()[1:]], seed=0, n=8)

    refill, tokens, finished = begun
    assert "Out of memory; going on with" in capsys.readouterr().out and policy.sampling_limit
    assert 0 < finished < len(responses)
    assert all(list(response.ids[: len(row)]) == row for response, row in zip(responses, tokens))
    assert refill.tally.tokens == sum(len(response.ids) for response in responses)  # none was sampled twice


def test_sampling_that_is_stopped_on_a_card_goes_on_from_its_tokens(tmp_path, monkeypatch):
    real, prompts, bursts = Refill.burst, [example.prompt for example in examples()[1:]], []

    def burst(refill, size):
        bursts.append([list(row) for row in refill.tokens])
        if len(bursts) == 2:
            raise KeyboardInterrupt
        real(refill, size)

    monkeypatch.setattr(Refill, "burst", burst)
    with pretend_gpu(AMPERE):
        policy = on_the_card(trained=False, max_new_tokens=32, save_every=0)
        policy.work = tmp_path
        with pytest.raises(KeyboardInterrupt):
            policy.sample(prompts, "draft", n=4)
        policy.sample(prompts, "draft", n=4)
    assert bursts[2] == bursts[1] != bursts[0]


def test_the_rehearsal_stops_a_run_whose_longest_example_does_not_fit(tmp_path, monkeypatch):
    monkeypatch.setattr("measure.snapshot", lambda *_: pytest.fail("the long stages began"))
    remedy = (
        r"in a training step on counting-train-\d+ .* one example does not fit in memory. These help: .*--max-pixels"
    )
    with pretend_gpu(AMPERE) as card, pytest.raises(UserError, match=remedy):
        leave(card, 4.5 * MEGABYTE)
        run(tmp_path, SFT)
    assert not (tmp_path / "config.json").exists()  # so the mended command may have the same --out


def test_sampling_with_no_room_at_all_gives_the_remedy():
    with pretend_gpu(AMPERE) as card:
        policy = on_the_card()
        for room, what in ((1000, "the adapter's copy"), (0.1 * MEGABYTE, "one example")):
            leave(card, room)
            with pytest.raises(UserError, match=f"{what}.* does not fit .* These help"):
                policy.generate([examples(1)[0].prompt], seed=0)


# The pretend card can fail


def on_the_cpu(inputs):
    return inputs | {"position_ids": inputs["position_ids"].cpu()}


@pytest.mark.parametrize(
    "place, name, mistake",
    [
        (Model, "banned", torch.tensor([261, 262])),
        (Model, "inputs", lambda *args, real=Model.inputs, **options: on_the_cpu(real(*args, **options))),
        (objectives, "in_slices", lambda policy, loss, hidden, ids: loss(hidden, ids.cpu())),
    ],
    ids=["banned ids", "positions", "targets"],
)
def test_a_tensor_that_is_left_on_the_cpu_fails_the_run(tmp_path, monkeypatch, place, name, mistake):
    monkeypatch.setattr(place, name, mistake)
    with pretend_gpu(AMPERE), pytest.raises(RuntimeError, match="on the same device"):
        run(tmp_path, SFT, "--method redraft --no-cache")
