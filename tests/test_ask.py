"""Asking a finished run's model."""

import json
import shutil

import pytest
import tyro
from conftest import argv, examples, load, read, run

from engine.loading import Hardware
from extras import ask
from policy import Policy
from terminal import UserError
from wording.templates import question


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    out = tmp_path_factory.mktemp("mixed")
    flags = "--method sft --n 8 --eval-n 1 --retention-n 8 --batch 4 --lr 1e-2 --max-new-tokens 12 --max-pixels 4096"
    run(out, "--task clock counting jigsaw", flags)
    return out


@pytest.fixture(scope="module")
def pictures(tmp_path_factory):
    """A clock, then four tiles."""
    folder, (clock, jigsaw) = tmp_path_factory.mktemp("pictures"), examples(2)
    for number, image in enumerate([*clock.images, *jigsaw.images]):
        image.save(folder / f"{number}.png")
    return tuple(sorted(folder.iterdir()))


@pytest.fixture
def asked(monkeypatch):
    """The policy and the prompt of each call to `generate`."""
    calls, real = [], Policy.generate

    def generate(self, prompts, *args, **options):
        calls.append((self, prompts[0]))
        return real(self, prompts, *args, **options)

    monkeypatch.setattr(Policy, "generate", generate)
    return calls


def edited(out, folder, without=(), **changes):
    """A copy of a run, with another config."""
    config = {key: value for key, value in read(out / "config.json").items() if key not in without}
    (shutil.copytree(out, folder / "copy") / "config.json").write_text(json.dumps(config | changes))
    return folder / "copy"


def test_the_answers_are_the_trained_and_the_untrained_models(mixed, pictures, capsys):
    limits = {"max_new_tokens": 12, "max_pixels": 4096}
    trained, untrained = (
        load("mini", trained=False, **limits, **more).generate([examples(1)[0].prompt], 0, temperature=0)[0].text
        for more in ({"adapter": mixed}, {})
    )
    tyro.cli(ask.main, args=argv(mixed, pictures[0], "--base"))
    said = capsys.readouterr()
    assert trained != untrained and said.out == f"Trained: {trained}\nUntrained: {untrained}\n"
    assert "cut off at the run's limit of 12" in said.err


def test_questions_are_worded_as_in_training(mixed, pictures, asked):
    trained = {row["task"]: row["question"] for row in read(mixed / "targets.jsonl")}
    ask.main(mixed, pictures[:1])
    ask.main(mixed, pictures[1:])
    ask.main(mixed, pictures[:1], trained["counting"].partition("?")[0] + "?")
    ask.main(mixed, pictures[:2], " Which is {larger}? ")
    ask.main(mixed, pictures[:1], "Put the hour in \\boxed{}.")
    ask.main(mixed, pictures[:1], "What time is it?")
    own = [trained[task] for task in ("clock", "jigsaw", "counting")]
    others = [question("custom", "Which is {larger}?"), "Put the hour in \\boxed{}."]
    others.append("What time is it? Reason" + trained["clock"].partition(" Reason")[2])
    assert [prompt.text for _, prompt in asked] == own + others
    assert asked[1][1].images == pictures[1:]


def test_a_run_on_a_table_is_asked_in_that_tables_words(mixed, pictures, asked, tmp_path):
    out = edited(mixed, tmp_path, task=["clock", "counting", "custom"])
    questions = [("custom", "Which bird?"), ("counting", "How many cats?"), ("counting", "How many dogs?")]
    rows = [{"task": t, "images": ["a.png"], "question": question("custom", q), "answer": "3"} for t, q in questions]
    (out / "targets.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    with pytest.raises(UserError, match="--task: clock, custom"):
        ask.main(out, pictures[:1])
    ask.main(out, pictures[:1], task="custom")
    ask.main(out, pictures[:1], "How many cats?")
    assert [prompt.text for _, prompt in asked] == [row["question"] for row in rows[:2]]


@pytest.mark.parametrize(
    "config, expected",
    [
        ({"dtype": "bfloat16", "quantize": "nf4"}, ("cpu", "bfloat16", "nf4")),
        ({"device": "cuda", "dtype": "float16", "quantize": "nf4"}, ("cpu", "float32", "nf4")),
    ],
)
def test_the_model_is_loaded_as_near_to_the_run_as_can_be(
    mixed, pictures, asked, tmp_path, monkeypatch, capsys, config, expected
):
    monkeypatch.setattr("torch.cpu._is_avx512_bf16_supported", lambda: False)
    monkeypatch.setattr("torch.backends.mps.is_available", lambda: False)
    ask.main(edited(mixed, tmp_path, **config), pictures[:1])
    policy = asked[0][0]
    assert policy.hardware == Hardware(*expected) and policy.settings.max_pixels == 4096
    assert ("answers may differ" in capsys.readouterr().err) == ("device" in config)


def test_mistakes_say_what_is_needed(mixed, pictures, tmp_path):
    untrained = edited(mixed, tmp_path)
    shutil.rmtree(untrained / "adapter")
    for arguments, options, message in [
        ((mixed, pictures[:2]), {}, "(?s)one picture of a dial.*what to count.*four pictures"),
        ((mixed, ()), {}, "give 1 to"),
        ((mixed, (mixed / "config.json",)), {}, "not an image"),
        ((mixed, pictures[:1]), {"task": "custom"}, "clock, counting, jigsaw"),
        ((mixed, pictures[:1]), {"question": "?" * 20_001}, "over the limit"),
        ((mixed, pictures[:1]), {"temperature": -1}, "at least 0"),
        ((untrained, pictures[:1]), {}, "no adapter"),
        ((tmp_path, pictures[:1]), {}, "not a finished run"),
    ]:
        with pytest.raises(UserError, match=message):
            ask.main(*arguments, **options)
