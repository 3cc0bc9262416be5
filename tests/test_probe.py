"""The probe's pages are read back from what was drawn, and each question is answered afresh."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from random import Random

import numpy as np
import pytest

import data_gen
from prior import choice, lenient
from settings import Settings, defaults_for
from sources import retention
from synth import pages, probe
from synth.canvas import COLOURS, WIDE, Canvas, font
from tasks import Example

SHAPES = ["colour", "shape", "place", "size", "number"]


@pytest.fixture
def marks(monkeypatch):
    """The arguments of every mark on a canvas, by kind of mark. Nothing is painted."""
    found = defaultdict(list)
    for kind in ("text", "box", "line", "polygon"):
        monkeypatch.setattr(Canvas, kind, lambda _, *arguments, kind=kind, **__: found[kind].append(arguments))
    monkeypatch.setattr(Canvas, "__init__", lambda *_: None)
    monkeypatch.setattr(Canvas, "picture", lambda _: None)
    return found


def lines_of(marks):
    lines = defaultdict(list)
    for (_, y), text, *_ in sorted(marks["text"], key=lambda mark: mark[0][::-1]):
        lines[y].append(text)
    return list(lines.values())


def the(found):
    (only,) = found
    return only


def solve_receipt(marks, question):
    lines = lines_of(marks)
    items = [line for line in lines if len(line) == 4][1:]
    named = [line for line in items if line[0] in question]
    if label := re.search(r"the (\w+) number", question):
        return the(line[1] for line in lines if line[0].lower() == f"{label[1]} no.")
    if "highest" in question:
        return max((line[2] for line in items), key=float)
    if "add up" in question:
        return f"{sum(float(line[3]) for line in named):.2f}"
    return items[items.index(the(named)) + 2][3] if "two lines below" in question else the(named)[2]


def solve_table(marks, question):
    _, (_, *years), *rows = lines_of(marks)
    cells = {name: dict(zip(years, map(int, numbers))) for name, *numbers in rows}
    names, years = [word for word in re.findall(r"\w+", question) if word in cells], re.findall(r"\d{4}", question)
    column = {name: row[years[0]] for name, row in cells.items()}
    if names:
        return column[names[0]] - sum(column[name] for name in names[1:])
    wanted = max(column.values()) if "highest" in question else int(re.search(r"has (\d+)", question)[1])
    name = the(name for name in column if column[name] == wanted)
    return cells[name][years[1]] if years[1:] else name


def solve_chart(marks, question):
    ticks = {int(text): y for (_, y), text, *_ in marks["text"] if text.isdigit()}
    words = {text: at for at, text, *_ in marks["text"] if text.isalpha()}
    values = defaultdict(dict)
    for left, top, right, bottom, paint in marks["box"]:
        if bottom == ticks[0]:
            key = the(box[2:4] for box in marks["box"] if box[4] == paint and box[3] != bottom)
            town, month = (
                min(words, key=lambda w: math.dist(words[w], at)) for at in (key, ((left + right) / 2, bottom))
            )
            values[town][month] = round(max(ticks) * (ticks[0] - top) / (ticks[0] - ticks[max(ticks)]))
    named = [word for word in re.findall(r"\w+", question) if word in words]
    own = values[named[0]]
    if "which month" in question:
        wanted = sorted(own.values())[-1 if "highest" in question else 1]
        return the(month for month in own if own[month] == wanted)
    if "sum" in question:
        return own[named[2]] + values[named[1]][named[2]]
    return own[named[1]] - sum(own[month] for month in named[2:])


def solve_diagram(marks, question):
    parts = {text: at for at, text, *_ in marks["text"]}
    ends = [(line[0][0], head[0][0]) for line, head in zip(marks["line"], marks["polygon"])]
    arrows = {tuple(min(parts, key=lambda part: math.dist(parts[part], at)) for at in pair) for pair in ends}
    asked, *options = question.split("\n")
    part = next((word for word in re.findall(r"\w+", asked) if word in parts), None)
    fed = Counter(end for _, end in arrows)
    tests = {
        "joined": lambda other: (part, other) in arrows or (other, part) in arrows,
        "leaves": lambda other: (part, other) in arrows,
        "points at": lambda other: (other, part) in arrows,
        "two arrows": lambda other: any({(part, middle), (middle, other)} <= arrows for middle in parts),
        "most": lambda other: fed[other] == max(fed[option[3:]] for option in options),
    }
    test = the(test for words, test in tests.items() if words in asked)
    return the(option for option in options if test(option[3:]))


def ink(at, text, size, anchor="mm", *_):
    """The rectangle that a text covers."""
    box = font(24).getbbox(text, anchor=anchor)
    return [at[i % 2] + size * side / 24 for i, side in enumerate(box)]


@pytest.mark.parametrize("skill", probe.PAGES)
def test_a_page_has_one_answer_and_no_print_is_hidden(skill, marks):
    answers = Counter()
    for seed in range(150):
        marks.clear()
        _, question, answer = getattr(pages, skill)(Random(seed))
        assert str(globals()[f"solve_{skill}"](marks, question)) == answer
        answers[answer[0] if skill == "diagram" else answer] += 1
        boxes = [ink(*mark) for mark in marks["text"]] if seed < 10 else []
        assert all(0 < left and right < WIDE and 0 < top and bottom < 1 for left, top, right, bottom in boxes)
        assert all(a[2] < b[0] or b[2] < a[0] or a[3] < b[1] or b[3] < a[1] for a, b in combinations(boxes, 2))
    assert max(answers.values()) < (55 if skill == "diagram" else 20), "no one guess does well"


@pytest.mark.parametrize(
    ("scorer", "answer", "right", "wrong"),
    [
        (lenient, "12.50", ["12.5", "$12.50.", "12,50", "4.25 + 8.25 = 12.50", "12.50 for Sea salt 500g"], ["12", "112.50", ""]),
        (lenient, "7", ["seven", r"\boxed{7}", "**7**", "In 2019 it is 7."], ["17", "7.5", "6 or 7", "7 + 1 = 8"]),
        (lenient, "463241275", ["463,241,275", "No. 463241275"], ["463241276"]),
        (lenient, "May", ["may", "It is in May."], ["March", "May or June", "May and June", "Maybe"]),
        (choice, "B. Filter", ["B", "b.", "(B)", "B. Filter", "the filter", "Answer: B"], ["A", "A. Filter", "B or C", "Boiler", ""]),
    ],
)  # fmt: skip
def test_scoring_forgives_spelling_and_nothing_else(scorer, answer, right, wrong):
    assert [text for text in right + wrong if scorer(text, answer)] == right


def test_qwens_probe_adds_pages_to_the_miniatures_even_when_it_is_tiny(tmp_path):
    mini, qwen = (retention.suite(Settings(retention_n=8, height=64, plain=plain), tmp_path) for plain in (True, False))
    assert [q.example.task for q in qwen] == [q.example.task for q in mini] + ["receipt", "chart", "table", "diagram"]
    assert all(q.score(q.example.answer) == 1 and q.score("unsure") == 0 for q in qwen)
    assert qwen[-1].score(qwen[-1].example.answer[0]) == 1


@pytest.mark.parametrize("skill", ["word", "badge", "price"])
def test_a_sign_shows_its_answer_inside_the_board(skill, marks):
    for seed in range(60):
        marks.clear()
        _, question, answer = probe.draw(Random(seed), skill, 64)
        lines = [re.findall(r"\w+", text) for _, text, *_ in marks["text"]]
        assert answer == the(line[-1] for line in lines if skill == "word" or f"the {line[0].lower()}?" in question)
        left, top, right, bottom, _ = the(marks["box"])
        boxes = [ink(*mark) for mark in marks["text"]]
        assert all(left < box[0] and top < box[1] and box[2] < right and box[3] < bottom for box in boxes)


def shapes_in(picture):
    """The shape that each colour has, read from the pixels: its corners are the pieces that lie far from its centre."""
    found = {}
    for name, colour in COLOURS.items():
        points = np.argwhere(np.abs(np.asarray(picture).astype(int) - colour).max(-1) < 10)
        if len(points) > 500:
            offsets = (points - points.mean(0)) @ [1, 1j]
            outer = offsets[abs(offsets) > 0.85 * abs(offsets).max()]
            filled = np.histogram(np.angle(outer), 36, (-math.pi, math.pi))[0] > 0
            corners = (filled & ~np.roll(filled, 1)).sum()
            found[name] = {0: "circle", 3: "triangle", 4: "square", 5: "star"}[corners]
    return found


@pytest.mark.parametrize("skill", ["hue", "figure", "pair"])
def test_an_easy_question_about_shapes_is_true_of_its_pixels(skill):
    for seed in range(25):
        (picture,), question, answer = probe.draw(Random(seed), skill, 240)
        shapes = shapes_in(picture)
        assert len(shapes) == (2 if skill == "pair" else 1)
        name = the(name for name, kind in shapes.items() if skill != "pair" or f"the {kind}?" in question)
        assert answer == (shapes[name] if skill == "figure" else name)


def test_the_easy_probe_accepts_its_answers_in_a_sentence_and_no_other_answers(tmp_path):
    questions = retention.suite(Settings(retention="easy", retention_n=24, height=64), tmp_path)
    assert Counter(q.example.task for q in questions) == dict.fromkeys(probe.EASY, 4)
    answers = {q.example.answer for q in questions}
    for q in questions:
        right = q.example.answer
        assert q.scorer == "lenient"
        assert all(q.score(said) == 1 for said in (right, f" {right.title()}.", f"It is {right}.", f"${right}"))
        assert not any(q.score(other) for other in answers - {right})


def near(train=(), own=False, **settings):
    examples = [Example("", skill, (), "", "") for skill in [*probe.SKILLS, *probe.PAGES] * 2]
    questions = [retention.Question(example, verifier=example if own else None) for example in examples]
    return retention.near_skills(replace(defaults_for("mini"), **settings), questions, train)


def test_near_skills_follow_the_runs_pictures(tmp_path):
    assert near(task=("jigsaw",)) == near(task=("jigsaw",), images=tmp_path) == ["horizon", "border"]
    assert near(task=("counting", "clock")) == [*SHAPES, "direction"]
    assert near(task=("clock", "counting"), data=(Path("clocks"), Path("pixmo"))) == ["direction"]
    assert near(task=("custom",), data=(tmp_path / "own.csv",)) == []
    assert near(own=True, task=("jigsaw",), retention="own.csv") == []  # whatever the user calls their skills

    # A stored data set is near if it was drawn.
    data_gen.main([*"--task counting --mini --n 2 --eval-n 1 --out".split(), str(tmp_path / "drawn")])
    stored = {"task": ("counting",), "data": (tmp_path / "drawn",)}
    assert near(data_gen.dataset(Settings(**stored), "counting")[0], **stored) == SHAPES
    assert near([Example("counting-00000", "counting", (), "How many sheep?", "3")], **stored) == []
