"""minimal.py is written apart from the rest, so each is a check of the other."""

import shutil
from dataclasses import replace
from random import Random

import pytest
import torch
from conftest import ROOT, backward, command, gradient, load

import minimal
from objectives import cross_entropy_loss
from tasks import Example
from wording.chat import Response

PROBLEMS = [minimal.counting_example(Random(seed)) for seed in (0, 1)]


def ours(problem):
    return Example("", "counting", (problem.image,), problem.question, problem.answer, problem.reference, boxes=False)


def test_it_fits_in_300_lines():
    assert len((ROOT / "minimal.py").read_text("utf-8").splitlines()) <= 300


def test_the_verdicts_are_the_same():
    forms = ["{}", "{}.", "Answer: {}.", "There are {} red circles in the image.", "I count 9. In all there are {}."]
    forms += ["{} or 9", "{} red circles and 9 blue ones.", "There are {}. The total is 9.", "Red circles.", ""]
    forms += ["There are {} circles. Each one is red.", "There are {} circles, and the one on top is large."]
    forms += ["There are not {} circles.", "About {}.", "It isn't {}.", "At least {} circles.", "Maybe {}."]
    verdicts = []
    for problem in (minimal.counting_example(Random(seed)) for seed in range(12)):
        texts = [form.format(number) for form in forms for number in (*range(8), "two", "Five")]
        for text, finished in ((text, finished) for text in (*texts, problem.reference) for finished in (True, False)):
            verdicts.append(minimal.is_right(problem, minimal.Response(text, finished)))
            assert verdicts[-1] == ours(problem).is_solved_by(Response(text, cut=not finished)), text
    assert 60 < sum(verdicts) < len(verdicts) / 10


def test_right_drafts_and_right_revisions_become_the_targets(monkeypatch):
    problems = [PROBLEMS[0]._replace(answer=answer) for answer in "123"]
    replies = iter([["1.", "9.", "9."], ["It is 2.", "Still 9."]])
    monkeypatch.setattr(minimal, "sample", lambda *_: list(map(minimal.Response, next(replies))))
    assert minimal.redraft(None, None, problems) == [(problems[0], "1."), (problems[1], "It is 2.")]


def test_it_says_when_there_is_nothing_to_train_on(monkeypatch):
    monkeypatch.setattr(minimal, "load", lambda name: (None, None))
    monkeypatch.setattr(minimal, "sample", lambda _, __, examples, *a, **k: [minimal.Response("No.")] * len(examples))
    with pytest.raises(SystemExit, match="no revision was kept"):
        minimal.main(sft=False)


@pytest.mark.parametrize("name", ["smol", "qwen"])
def test_greedy_text_and_the_gradient_are_the_same(request, name, tmp_path, monkeypatch):
    folder = request.getfixturevalue(name)
    monkeypatch.setattr("torch.cpu._is_avx512_bf16_supported", lambda: False)  # so float32
    monkeypatch.setattr(minimal, "MAX_NEW_TOKENS", 6)
    model, processor = minimal.load(str(folder))
    for weight in (weight for key, weight in model.named_parameters() if "lora_B" in key):
        torch.nn.init.normal_(weight, std=0.005)
    model.save_pretrained(tmp_path)
    policy = load(folder, trained=False, adapter=tmp_path, max_pixels=512 * 512, checkpointing=False)
    if name == "smol":  # a quarter of the usual area, for speed
        policy.settings = replace(policy.settings, max_pixels=256 * 256)
        processor.image_processor.max_image_size, processor.image_seq_len = {"longest_edge": 256}, 16
    policy.cache = tmp_path

    # A draft and a revision, in one batch.
    first, second = PROBLEMS
    turns = [[first.question], [second.question, "9.", minimal.revision_request(second)]]
    prompts = [ours(first).prompt, ours(second).revision_prompt("9.", "conversation")]
    assert [list(prompt.turns) for prompt in prompts] == turns
    theirs = minimal.sample(model, processor, PROBLEMS, turns, temperature=0)
    assert [(r.text, not r.cut) for r in policy.generate(prompts, 0, temperature=0)] == theirs

    targets = [(first, first.reference), (second, "There are 3.")]
    loss = backward(policy, cross_entropy_loss, [(ours(problem).prompt, text) for problem, text in targets])[0]
    assert loss == pytest.approx(minimal.backward(model, processor, targets), rel=1e-4)
    expected = torch.cat([weight.grad.flatten() for weight in model.parameters() if weight.requires_grad])
    assert (gradient(policy) - expected).norm() < 1e-3 * expected.norm()


ALONE = """
import minimal
from pretend_gpu import pretend_gpu

vars(minimal).update(PROMPTS=2, HELD_OUT=1, PRIOR=1, EPOCHS=1, MAX_NEW_TOKENS=2, SIDE=112, ON_GPU=True, MODEL={model!r})
for sft, capability in (False, (8, 6)), (True, (7, 5)):
    verdicts = iter([False, True, False, True, False])  # random weights are never right
    minimal.is_right = lambda *_: next(verdicts)
    with pretend_gpu(capability) as gpu:
        minimal.main(sft)
    assert gpu.peak
"""


@pytest.mark.slow
def test_a_copy_runs_alone_in_nf4_on_a_pretend_gpu(qwen, tmp_path, monkeypatch):
    """In a process of its own, since importing the project changes how the libraries load a model."""
    for path in (ROOT / "minimal.py", ROOT / "tests" / "pretend_gpu.py"):
        shutil.copy(path, tmp_path)
    (tmp_path / "alone.py").write_text(ALONE.format(model=str(qwen)), "utf-8")
    monkeypatch.delenv("USE_HUB_KERNELS")
    done = command("alone.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    redraft, sft = done.stdout.split("Loading")[1:]
    assert all("Step 1 of 1" in said and "Forgetting" in said for said in (redraft, sft))
    assert "Z = 50%" in redraft and "Z =" not in sft
