"""What Qwen is told: which prompt each task gets, what is in it, and that its defaults run."""

import json
import os
import re
from dataclasses import replace
from pathlib import Path
from random import Random

import pytest
from conftest import argv, read

import data_gen
import settings
import train
from policy import Policy
from runner import printing
from settings import QWEN, defaults_for
from synth import Slot
from synth.scenes import scene
from tasks import TASKS, Example

DRAWN = ("clock", "counting", "jigsaw")
ANSWERS = {"clock": "03:30:38", "counting": "13", "jigsaw": "[[3, 1], [2, 4]]", "custom": "magpie"}
WRONG = {"clock": "09:10:11", "counting": "17", "jigsaw": "[[4, 2], [1, 3]]", "custom": "crow"}


def told(task, prompts=None, model=QWEN):
    s = defaults_for(model)
    example = Example("", task, (), "<question>", ANSWERS[task], "<reference>")
    templates = replace(s, prompts=prompts or s.prompts).templates
    return example.revision_prompt(f"<draft> \\boxed{{{WRONG[task]}}}", templates).text


def in_order(text, *patterns):
    return re.search(".*".join(patterns), text, re.S)


@pytest.mark.parametrize("task", ANSWERS)
def test_the_default_prompt_has_the_paper_s_layout(task):
    answer = re.escape(ANSWERS[task])
    layout = ["^You are an expert", "\n## ", "<question>", answer, "<reference>", "<draft>", "\n\nNow write"]
    assert in_order(told(task), *layout) and told(task) == told(task, "detailed")


@pytest.mark.parametrize(
    "task, instructions",
    [
        ("clock", "smallest edit|unchanged|Delete nothing|only the box|digit for digit|24-hour|your own|style only"),
        (
            "counting",
            "total of 17|counted twice|renumber|exactly 13|Polish nothing|whole draft|only the total|a copy|one line"
            "|subtotal|total that you were given|Total: .boxed.13.|no preamble",
        ),
        (
            "jigsaw",
            "full derivation|four places|left against right|Arrangement: .boxed|never append|exactly one box"
            "|Read your reply back|bare matrix|In words|word for word|Invent no|draft's wording|first time"
            r"|ground truth|its matrix, \[\[4, 2\], \[1, 3\]\], is wrong|no diff",
        ),
    ],
)
def test_a_detailed_prompt_has_the_paper_s_instructions_in_its_order(task, instructions):
    assert in_order(told(task).lower(), *instructions.lower().split("|"))


@pytest.mark.parametrize("task", ANSWERS)
def test_the_other_sets_leave_out_what_they_should(task):
    def shown(prompts):
        text = told(task, prompts)
        return [part in text for part in (ANSWERS[task], "<reference>", "<draft>")]

    assert shown("concise") == [False, True, True]
    assert shown("no-draft") == [True, True, False]
    assert shown("no-reference") == [False, False, True]


@pytest.mark.parametrize("prompts", ["guided", "concise", "detailed", "no-draft", "no-reference"])
def test_the_miniature_says_when_it_cannot_read_a_prompt(prompts, capsys):
    flags = settings.parse(argv("--task clock --model mini --prompts", prompts))
    printing.show_model(settings.settled(flags), flags)
    assert ("cannot read" in capsys.readouterr().out) == (prompts not in ("guided", "concise"))


def test_the_length_limit_leaves_room_for_twice_a_reference(qwen):
    s = defaults_for(str(qwen))
    for task in DRAWN:
        references = [TASKS[task].draw(Random(seed), Slot(s.height)).reference for seed in range(8)]
        words = max(len(reference.split()) for reference in references)
        assert 2 * 1.5 * words < s.max_new_tokens  # Qwen takes under 1.5 tokens for a word of these


def drawn_coco(folder):
    (folder / "images").mkdir(parents=True)
    images, boxes = [], []
    for number in range(6):
        scene(Random(number), 240).resize((320, 240)).save(folder / "images" / f"{number}.jpg")
        images.append({"id": number, "file_name": f"{number}.jpg", "width": 320, "height": 240})
        boxes.append({"id": number, "image_id": number, "category_id": 1, "bbox": [110, 70, 100, 100]})
    coco = {"images": images, "annotations": boxes, "categories": [{"id": 1, "name": "zebra"}]}
    (folder / "instances.json").write_text(json.dumps(coco))
    return folder / "instances.json"


@pytest.mark.parametrize("task", [*DRAWN, "coco"])
@pytest.mark.slow
def test_a_stand_in_runs_at_qwen_s_defaults(qwen, task, tmp_path, monkeypatch):
    """Random weights repair nothing, so each revision is replaced by a right one once it has been sampled."""
    data = []
    if task == "coco":
        real_photos = Path(os.environ.get("REDRAFT_TEST_DATA", tmp_path)) / "samples/coco/instances.json"
        task, data = "jigsaw", ["--data", real_photos if real_photos.exists() else drawn_coco(tmp_path / "coco")]
    asked, real = {}, Policy.sample

    def sample(self, prompts, label, **options):
        asked[label] = prompts
        responses = real(self, prompts, label, **options | {"max_new_tokens": 2})
        if label != "revise 1":
            return responses
        references = [re.search(r"## Reference .*?\n(.*)\n\n## Your draft", p.text, re.S)[1] for p in prompts]
        return [replace(response, text=text, cut=False) for response, text in zip(responses, references)]

    monkeypatch.setattr(Policy, "sample", sample)
    flags = f"--task {task} --n 2 --eval-n 1 --retention-n 12 --max-new-tokens 8 --model"
    out = train.main(argv(flags, qwen, *data, "--out", tmp_path / "run"))

    config, metrics = read(out / "config.json"), read(out / "metrics.json")
    assert (config["prompts"], config["plain"], config["height"]) == ("detailed", False, 480)
    assert asked["revise 1"][0].text.startswith(told(task)[:80])
    assert metrics["yield"][task]["S"] == 100 and len(read(out / "log.jsonl")) == 1
    assert {"receipt", "chart", "table", "diagram"} < set(metrics["prior"]["skills"])


@pytest.mark.parametrize("task", DRAWN)
def test_without_boxes_a_question_is_short_and_shows_no_example_answer(task, tmp_path):
    s = replace(defaults_for(settings.SMOL), n=1, eval_n=1, height=64)
    for (example,) in data_gen.dataset(s, task, tmp_path):
        assert not re.search(r"boxed|step by step|\d:\d|\[\d", example.question)
        assert example.accepts(f"{example.answer}.") and 5 < len(example.question.split()) < 30
