"""The tables that people already have. Each folder of data/tables is a case, and its EXPECT.txt gives the outcome."""

import base64
import csv
import json
import os
import re
import resource
import shlex
import shutil
import struct
import subprocess
import sys
import tracemalloc
import zlib
from random import Random

import datasets
import numpy as np
import pandas
import pyarrow
import pyarrow.parquet
import pytest
from conftest import ROOT, argv, found, read, run
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import data_gen
from engine.images import open_image
from settings import Settings
from sources import cells, layouts
from sources.cells import spelling
from sources.images import look_at
from sources.tables import read_cells
from synth import scenes
from terminal import UserError

CASES = ROOT / "tests/data/tables"
FORMATS = ["csv", "tsv", "json", "jsonl", "parquet", "folder"]
DOTS = "How many dots are there?"
LETTERED = f"{DOTS}\nA. one\nB. two\nC. three\nD. four"
TREE, TREES = "Which tree is this?", ["oak", "elm", "ash", "fir"]
WORDS = ["one", "two", "three", "four"]
CLOSING = "\nReason step by step, then end with a short final answer in \\boxed{}."


def save(folder, rows, format):
    """As pandas would: in a delimited file a list is written out as Python prints it."""
    path = folder / ("metadata.jsonl" if format == "folder" else f"saved.{format}")
    names = list({column: None for row in rows for column in row})
    if format == "parquet":
        pyarrow.parquet.write_table(pyarrow.table({name: [row.get(name) for row in rows] for name in names}), path)
    elif format in ("csv", "tsv"):
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, names, delimiter="," if format == "csv" else "\t")
            writer.writeheader()
            writer.writerows(rows)
    else:
        path.write_text(json.dumps(rows) if format == "json" else "\n".join(map(json.dumps, rows)))
    return folder if format == "folder" else path


@pytest.fixture
def folder(tmp_path):
    """With the pictures 0.png to 7.png."""
    return shutil.copytree(CASES / "split-column", tmp_path / "set", ignore=shutil.ignore_patterns("t.csv"))


@pytest.fixture(params=["as given", *FORMATS])
def case(request, tmp_path):
    """A case's table, as it is and saved again in each format."""

    def source(name):
        [path] = [path for path in (CASES / name).iterdir() if path.stem in ("t", "metadata")]
        if request.param == "as given":
            return path
        rows = [row for _, row in read_cells(path)]
        if request.param in ("json", "jsonl", "folder") and path.suffix == ".parquet":
            rows = json.loads(json.dumps(rows, default=lambda data: base64.b64encode(data).decode()))
        if request.param == "parquet" and "image_url" in str(rows):  # a column has one type, so all content is items
            for turn in (turn for row in rows for turn in row["messages"] if isinstance(turn["content"], str)):
                turn["content"] = items(turn["content"])
        shutil.copytree(CASES / name, tmp_path / name, ignore=shutil.ignore_patterns(path.name))
        return save(tmp_path / name, rows, request.param)

    return source


def sides(source, task="custom", **settings):
    s = Settings(**{"task": (task,), "data": (source,), "eval_n": 2} | settings)
    return data_gen.dataset(s, task)


def asked(example):
    return example.question.removesuffix(CLOSING)


# The cases, each in every format


@pytest.mark.parametrize(
    "name, question, answers, reference",
    [
        ("answer-tags", DOTS, "1234", ""),
        ("base64-uri", DOTS, "1234", ""),
        ("cauldron", f"{TREE}\nGive a brief answer.", ["Oak", "Elm", "Ash", "Fir"], ""),
        ("image-name-column", TREE, TREES, ""),
        ("index-from-one", f"{TREE}\nA. oak\nB. elm\nC. ash\nD. fir", "ABCB", ""),
        ("object-solution", TREE, TREES, ""),
        ("openai-two-user-turns", f"You name trees.\n{TREE}", TREES, ""),
        ("pandas-index", TREE, TREES, "The bark and the leaves fit. \\boxed{oak}"),
        ("question-in-system", "Name the tree in the photo.", TREES, ""),
        ("second-image-column", "Do the two photos show the same tree?", ["yes", "no"] * 2, ""),
        ("steps-list", TREE, TREES, "Look at the leaf.\nIt is lobed.\nSo \\boxed{\\text{oak}}"),
        ("vision-start-path", TREE, TREES, ""),
        ("choices-index", LETTERED, "ABCD", "Count each dot once.\n\\boxed{A}"),
        ("image-tag", DOTS, "1234", "I count them. \\boxed{1}"),
        ("imagefolder", DOTS, "1234", ""),
        ("keyed-by-id", DOTS, "1234", ""),
        ("llava", DOTS, "1234", ""),
        ("options-columns", f"Hint: Ignore the background.\n{LETTERED}", "ABCD", ""),
        ("options-dropped", LETTERED, "ABCD", ""),
        ("price", "What total is printed?", ["12.00", "2.0", "007.0", "15,00"], "I read it.\n\\boxed{12.00}"),
        ("problem-column", DOTS, "1234", ""),
        ("sharegpt", DOTS, "1234", ""),
        ("solution-ignored", DOTS, "1234", "Going left to right I pass 1 black dots. \\boxed{1}"),
        ("swift", DOTS, "1234", ""),
    ],
    ids=lambda value: str(value)[:16],
)
def test_a_case_is_read(case, name, question, answers, reference):
    source = case(name)
    rows = found(source)
    assert [e.answer for e in rows] == list(answers)
    assert {asked(e) for e in rows} == {question}
    assert rows[0].reference == reference
    assert [open_image(image).size for image in rows[0].images] == [(64, 48)] * (
        1 + (name in ("swift", "second-image-column"))
    )
    assert tuple(map(len, sides(source))) == ((1, 1) if name == "swift" else (2, 2))  # whose rows share pictures


@pytest.mark.parametrize(
    "name, message",
    [
        ("reference-contradicts", "does not end in the answer oak"),
        ("sentence-in-answer-column", "4 left out, since their answers are sentences, which no short box can match"),
        ("sentence-reply-because", "4 left out, since their reply is no short answer"),
        ("sentence-reply-chinese", "4 left out, since their reply is no short answer"),
        ("long-answer", "500-character limit"),
        ("models-own-output", "must box or name its answer"),
        ("most-pictures-missing", "(?s)16 of 20 rows.*No such file"),
        ("box-as-json", "left out, since they hold a video, a sound or a bounding box"),
        ("qwen-box-tokens", "left out, since they hold a video, a sound or a bounding box"),
        ("index-from-zero-or-one", "an index from 0 or an index from 1. Write the answers as letters"),
        ("options-that-are-letters", "an option's letter or an option's text"),
        ("one-and-zero-for-yes", "Write yes and no for 1 and 0"),
        ("multi-label", "any one may be right, or only all together"),
        ("second-picture-unused", "--columns image2=.*--columns ignore="),
        ("no-question-column", "--question .*question=NAME"),
    ],
)
def test_a_case_is_refused_in_a_few_lines(case, capsys, name, message):
    with pytest.raises(UserError, match=message) as error:
        found(case(name))
    assert str(error.value).count("\n") < 4 and "Skipped" not in capsys.readouterr().out


@pytest.mark.parametrize(
    "name, boxes",  # for each row, the boxes that are right and then one that is wrong
    [
        ("answer-list-csv", [["red", "dark red", "dark"]] * 4),
        ("answers-list", [["oak", "elm"], ["elm", "oak"], ["ash", "ash tree", "tree"], ["fir", "ash"]]),
        ("boolean-answer", [["no", "false", "yes"], ["yes", "true", "no"]] * 2),
        ("chinese-answers", [["3个", "4个"], ["是的", "不是"], ["B、榆树", "A、橡树"], ["榆树", "橡树"]]),
        ("multi-select", [["A", "A, C"], ["A, C", "A"], ["BD", "D, B", "B"], ["C", "D"]]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_case_accepts_its_answers(case, name, boxes):
    for example, row in zip(found(case(name)), boxes, strict=True):
        assert [example.accepts(f"\\boxed{{{box}}}") for box in row] == [True] * (len(row) - 1) + [False]


def test_dotted_times(case):
    assert [e.answer for e in found(case("dotted-time"), "clock")] == ["07:15", "08:30", "09:00", "10:45"]


def test_a_clock_is_not_said_to_have_what_it_may_lack(case):
    for example in found(case("two-hand-clock"), "clock"):
        assert "HH:MM," in example.question and "minute hand" in example.reference
        assert not re.search(r"\b(red|black|second|SS|thick|stubby)\b", example.question + example.reference)


def test_a_clock_keeps_its_own_question(case):
    example = found(case("problem-replaced-clock"), "clock")[0]
    assert asked(example) == "What time will it be one hour after the time shown?"
    assert "hour hand" not in example.reference  # the hands do not show the answer


def test_a_split_column(case):
    train, test = sides(case("split-column"), eval_n=4)
    assert (sorted(e.answer for e in train), sorted(e.answer for e in test)) == (list("123456"), list("78"))


# The cases of one format


def test_class_labels():
    assert {e.answer for e in found(CASES / "classlabel/t.parquet")} == {"sound", "cracked"}


@pytest.mark.parametrize("name", ["shards", "imagefolder"])
def test_a_folder(name, capsys):
    assert [e.answer for e in found(CASES / name)] == list("1234")
    assert capsys.readouterr().out.count("Ignored columns") == 1


def test_a_table_that_is_not_read_is_named(capsys):
    assert tuple(map(len, sides(CASES / "second-train-file", eval_n=4))) == (4, 4)
    assert "left out: train_extra.csv." in capsys.readouterr().out


def test_coco_from_label_studio():
    rows = found(CASES / "label-studio-coco/result.json", "counting")
    assert [e.images[0] for e in rows] == [CASES.resolve() / f"label-studio-coco/images/{i}.png" for i in range(4)]


def test_a_leak_in_a_folder(capsys):
    train, test = sides(CASES / "leak-in-folder")
    assert not {e.images[0].read_bytes() for e in train} & {e.images[0].read_bytes() for e in test}
    assert "Left out 2 of the 4 custom training rows" in capsys.readouterr().out


@pytest.mark.parametrize(
    "name, message",
    [
        ("decimal-comma", "may be a decimal point"),
        ("other-code-page", "not UTF-8 or UTF-16.*--encoding"),
        ("heic-photos", r"(?s)HEIC is not read. Convert the photos to JPEG\.\Z"),
        ("no-header", "the first line is data, so the header is missing"),
    ],
)
def test_a_file_is_refused_with_its_true_cause(name, message):
    with pytest.raises(UserError, match=message):
        found(sample(name))


def test_a_code_page_that_is_named():
    text = sample("other-code-page").read_text("cp1250")
    answers = [e.answer for e in found(sample("other-code-page"), encoding="cp1250")]
    assert all(answer in text for answer in answers) and not "".join(answers).isascii()


@pytest.mark.parametrize(
    "name", ["wrong-folder", "images-subfolder", "name-without-suffix", "paths-from-another-machine"]
)
def test_a_picture_is_found_by_the_end_of_its_path(name, capsys):
    rows = found(sample(name))
    assert len({e.images[0] for e in rows}) == len(list(read_cells(sample(name))))
    assert "found by the end of its path" in capsys.readouterr().out


def test_a_path_that_two_pictures_fit_is_not_guessed(folder):
    for place in ("cats", "dogs"):
        (folder / place).mkdir()
        shutil.copy(folder / "0.png", folder / place / "pet.png")
    with pytest.raises(UserError, match="could be .*cats.* or .*dogs"):
        found(save(folder, [{"image": "pet.png", "question": DOTS, "answer": 1}], "csv"))
    with pytest.raises(UserError, match="No such file"):
        found(save(folder, [{"image": "birds/pet.png", "question": DOTS, "answer": 1}], "csv"))


def test_a_reference_without_a_box_must_name_its_answer():
    assert [e.id[-1] for e in found(sample("reference-says-otherwise"))] == ["1", "3"]
    assert len(found(sample("reference-rules-out"))) == 4


@pytest.mark.parametrize("table", ["t.jsonl", "float.jsonl"])
def test_deep_images_show_their_dots(table):
    for example in found(CASES / "deep-images" / table):
        assert np.ptp(np.asarray(open_image(example.images[0]))) > 100


def test_huge_photos_fit_in_memory(tmp_path):
    folder = shutil.copytree(CASES / "huge-photos", tmp_path / "set")
    Image.new("L", (16320, 12240), "grey").save(folder / "big.jpg", quality=30)

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))

    flags = argv("data_gen.py --task custom --from", folder / "t.jsonl", "--out", tmp_path / "out")
    done = subprocess.run([sys.executable, *flags], cwd=ROOT, capture_output=True, text=True, preexec_fn=cap)
    assert done.returncode == 0, done.stderr
    assert len(read(tmp_path / "out/train.jsonl") + read(tmp_path / "out/test.jsonl")) == 10


def test_coco_copies_stay_on_one_side():
    for seed in range(4):
        train, test = sides(CASES / "coco-augmented/_annotations.coco.json", "counting", data_seed=seed)
        photos = [{e.images[0].name[:2] for e in side} for side in (train, test)]
        assert len(train + test) == 9 and not photos[0] & photos[1]


def test_coco_doubled_and_invisible_boxes(capsys):
    counts = {
        e.images[0].stem: e.answer for e in found(CASES / "coco-duplicate-box/_annotations.coco.json", "counting")
    }
    assert counts["0"] == "1" and "1" not in counts
    assert "too small" in capsys.readouterr().out


def test_coco_plurals():
    path = CASES / "coco-plurals/_annotations.coco.json"
    questions = " ".join(e.question for e in found(path, "counting"))
    for category in read(path)["categories"]:
        assert f'"{category["name"]}"' in questions


def test_coco_ids_as_text():
    assert len(found(CASES / "coco-string-id/_annotations.coco.json", "counting")) == 4


def test_jigsaw_copies():
    from sources.photos import split_photos

    photos = split_photos(CASES / "jigsaw-copies", Settings(n=16, eval_n=4))
    assert sorted(sorted({path.name[:6] for path in side}) for side in photos.values()) == [["scene1"], ["scene2"]]


# Layouts, as the tools and the public sets write them


def chat(*turns):
    return [{"role": role, "content": content} for role, content in turns]


def items(text=None, image=None):
    return [{"type": "image", "text": None, "image": image}] * bool(image) + [
        {"type": "text", "text": text, "image": None}
    ]


REASONED = "Two and one.\n\\boxed{3}"
R1_SYSTEM = (
    "A conversation between User and Assistant. The user asks a question, and the Assistant solves it. The assistant "
    "first thinks, and then answers. Both are enclosed within <think> </think> and <answer> </answer> tags."
)
LAYOUTS = {  # a row; its question, answer and reference
    "TRL": (
        {"Prompt": chat(("user", items(DOTS))), "Completion": chat(("assistant", items("3"))), "Images": ["2.png"]},
        (DOTS, "3", ""),
    ),
    "TRL as text": ({"prompt": DOTS, "completion": REASONED, "image": "2.png"}, (DOTS, "3", REASONED)),
    "image in an item": (
        {"messages": chat(("user", items(DOTS, "2.png")), ("assistant", items("\\boxed{3}")))},
        (DOTS, "3", ""),
    ),
    "system turn": (
        {"messages": chat(("system", "Count black ones."), ("user", f"{DOTS}<image>"), ("assistant", "3")), "images": ["2.png"]},
        (f"Count black ones.\n{DOTS}", "3", ""),
    ),
    "R1": (
        {
            "messages": chat(
                ("system", R1_SYSTEM),
                ("user", f"<image>{DOTS} Give the final answer in <answer> </answer> tags."),
                ("assistant", "<think>\nTwo and one.\n</think>\n<answer>3</answer>"),
            ),
            "images": ["2.png"],
            "solution": "<answer> 3 </answer>",
        },
        (DOTS, "3", REASONED),
    ),
    "LLaVA": (
        {
            "conversations": [
                {"from": "human", "value": f"<image>\n{DOTS}\nAnswer the question using a single word or phrase."},
                {"from": "gpt", "value": "Two and one. The answer is 3."},
            ],
            "image": "2.png",
        },
        (DOTS, "3", "Two and one. The answer is \\boxed{3}."),
    ),
    "Alpaca": ({"instruction": "<image>Count.", "input": DOTS, "output": "3", "images": ["2.png"]}, (f"Count.\n{DOTS}", "3", "")),
    "ms-swift": ({"query": DOTS, "response": "3", "history": [], "images": ["2.png"]}, (DOTS, "3", "")),
    "ms-swift's pairs": ({"conversation": [{"human": DOTS, "assistant": "3"}], "images": ["2.png"]}, (DOTS, "3", "")),
    "verl": (
        {"prompt": chat(("user", f"<image>{DOTS}")), "images": ["2.png"], "reward_model": {"ground_truth": "3"}},
        (DOTS, "3", ""),
    ),
    "DPO": (
        {"prompt": chat(("user", DOTS)), "chosen": chat(("assistant", "3")), "rejected": chat(("assistant", "4")), "images": ["2.png"]},
        (DOTS, "3", ""),
    ),
    "LLaMA-Factory's DPO": (
        {"conversations": [{"from": "human", "value": DOTS}], "chosen": {"from": "gpt", "value": "3"}, "images": ["2.png"]},
        (DOTS, "3", ""),
    ),
    "Qwen-VL": ({"query": f"Picture 1: <img>2.png</img>\n{DOTS}", "response": "3"}, (DOTS, "3", "")),
    "Alpaca with no instruction": ({"instruction": "", "input": DOTS, "output": "3", "images": ["2.png"]}, (DOTS, "3", "")),
    "thoughts in a field": (
        {"messages": [*chat(("user", DOTS)), {"role": "assistant", "content": "3", "reasoning_content": "Two and one."}], "image": "2.png"},
        (DOTS, "3", REASONED),
    ),
    "a task that shares its sentence with a format": (
        {"system": "<image>Skip red ones. Reply in <answer> tags.", "problem": "Look. Count dots here and put the sum in <answer> tags."}
        | {"image": "2.png", "answer": "3"},
        ("Skip red ones.\nLook. Count dots here.", "3", ""),
    ),
    "text between images": (
        {"prompt": chat(("user", [*items("Is"), {"type": "image"}, *items("like"), {"type": "image"}, *items("in size?")]))}
        | {"images": ["2.png", "3.png"], "answer": "yes"},
        ("Is Image 1 like Image 2 in size?", "yes", ""),
    ),
    "ChartQA": ({"image": "2.png", "query": DOTS, "label": ["3"]}, (DOTS, "3", "")),
    "a reference that states its answer in a sentence": (
        {"File Name": "2.png", "PROBLEM": DOTS, "Answer": "3", "Solution": "So the answer is a total of three dots."},
        (DOTS, "3", "So the answer is a total of three dots.\n\\boxed{3}"),
    ),
    "an image's name that is only a note": (
        {"messages": chat(("user", items(DOTS, "2.png")), ("assistant", items("3"))), "image_name": "scan 7"},
        (DOTS, "3", ""),
    ),
    "MMMU": (
        {"question": "Is <image 1> like <image 2>?", "options": "['Yes', \"It's not\"]", "answer": "B", "image_1": "2.png", "image_2": "3.png"},
        ("Is Image 1 like Image 2?\nA. Yes\nB. It's not", "B", ""),
    ),
    "MMMU's open questions": ({"question": f"<image 1> {DOTS}", "options": "[]", "answer": "3", "image_1": "2.png"}, (DOTS, "3", "")),
    "MMBench": (
        {"index": 7, "image": base64.b64encode((CASES / "price/2.png").read_bytes()).decode(), "question": DOTS}
        | {"A": "None", "B": "0", "C": "3", "D": None, "answer": "C"},
        (f"{DOTS}\nA. None\nB. 0\nC. 3", "C", ""),
    ),
    "options in the question too": (
        {"image": "2.png", "problem": LETTERED, "choices": WORDS, "answer": "three"},
        (LETTERED, "C", ""),
    ),
    "columns that are no options": ({"image": "2.png", "question": DOTS, "answer": "3", "g": 1, "b": 2, "h": 9}, (DOTS, "3", "")),
    "an interval is one answer": ({"image": "2.png", "question": DOTS, "answer": "[1, 2]"}, (DOTS, "[1, 2]", "")),
}  # fmt: skip


@pytest.mark.parametrize("format", FORMATS)
def test_layouts(folder, format):
    for name, (row, expected) in LAYOUTS.items():
        [example] = found(save(folder, [row], format))
        assert (asked(example), example.answer, example.reference) == expected, name
        assert example.images[0].read_bytes() == (folder / "2.png").read_bytes(), name


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"options": cell}
            for cell in (json.dumps(WORDS), str(WORDS), str(np.array(WORDS)), "[one, two, three, four]")
        ),
        *({"Choices": separator.join(WORDS)} for separator in ("|", "; ", "\n", ", ")),
        {"options": "A. one B. two C. three D. four"},
        {"options": ["(A) one", "(B) two", "(C) three", "(D) four"]},
        {"options": dict(zip("ABCD", WORDS))},
        {"choices": {"label": list("ABCD"), "text": WORDS}},
        {f"Option {letter}": word for letter, word in zip("ABCD", WORDS)},
        {f"choice{i}": word for i, word in enumerate(WORDS, 1)},
    ],
    ids=lambda options: str(options)[:30],
)
def test_options_reach_the_question_however_they_are_written(folder, options):
    for format in FORMATS:
        [example] = found(save(folder, [{"image": "2.png", "question": DOTS, "answer": "C"} | options], format))
        assert asked(example) == LETTERED


@pytest.mark.parametrize(
    "options, answers, letters",
    [
        (WORDS, ["a", "(B)", "C. three", "Four"], "ABCD"),
        (WORDS, ["1", "4"], "AD"),
        (WORDS, ["0.0", "3.00E+00"], "AD"),
        (WORDS, ["A", "#DIV/0!"], "row 2: the row has no answer"),
        (["4", "3", "2", "1"], ["1", "4"], "could be an option's text or an index from 1"),
        (["14", "13", "12", "11"], ["11", "14"], "DA"),
        (["4", "3", "2", "1"], ["0", "1"], "AB"),
        (["4", "3", "2", "1"], [1, 2], "could be an index from 0 or an option's text"),
        (["C", "B", "A"], ["0", "2"], "another option's letter"),
        (WORDS, ["1", "2"], "could be an index from 0 or an index from 1"),
        (WORDS, ["A", "five"], "row 2: the answer 'five' is none"),
    ],
)
def test_the_whole_table_tells_what_an_answer_means(folder, options, answers, letters):
    path = save(
        folder, [{"image": "2.png", "question": DOTS, "options": options, "answer": a} for a in answers], "json"
    )
    if letters.isupper():
        assert "".join(e.answer for e in found(path)) == letters
    else:
        with pytest.raises(UserError, match=letters):
            found(path)


def test_a_count_among_options_stays_a_count(folder):
    path = save(folder, [{"image": "2.png", "question": DOTS, "options": [5, 3], "answer": "B"}], "jsonl")
    [example] = found(path, "counting")
    assert example.answer == "3" and "B. 3\nGive the option's text" in example.question


@pytest.mark.parametrize("format", FORMATS)
def test_chats_that_are_no_example_are_counted(folder, capsys, format):
    turns = chat(("user", DOTS), ("assistant", "3"))
    essay = chat(("user", "Describe it."), ("assistant", "A few dots lie on a white ground."))
    rows = [(turns, ["2.png"]), (turns * 2, ["2.png"]), (turns * 3, ["2.png"]), (essay, ["2.png"]), (turns, [])]
    rows.append((chat((" User.", DOTS), ("tool", "3")), ["2.png"]))
    assert len(found(save(folder, [{"messages": turns, "images": images} for turns, images in rows], format))) == 1
    said = capsys.readouterr().out
    assert "2 left out, since they have several turns" in said
    assert "1 left out, since their reply is no short answer" in said
    assert "1 left out, since they have no image" in said
    assert "1 left out, since they have a turn whose role" in said


@pytest.mark.parametrize(
    "reply, reference",
    [
        ("<think>\nTwo and one.\n</think>\n\n3", REASONED),
        ("<think>\n\n</think>\n\n3", ""),
        ("Two and one.\n**Answer:** 3", "Two and one.\n**Answer:** \\boxed{3}"),
        ("Two and one.\n**Final Answer: 3**", "Two and one.\n**Final Answer: \\boxed{3}**"),
        ("Two and one. The answer is **3**.", "Two and one. The answer is **\\boxed{3}**."),
        ("Two and one.\nFinal answer:\n3", "Two and one.\nFinal answer:\n\\boxed{3}"),
        ("Two and one.\n#### 3", "Two and one.\n#### \\boxed{3}"),
        ("二加一。答案：3。", "二加一。答案：\\boxed{3}。"),
    ],
)
def test_the_ways_in_which_a_reply_marks_its_answer(folder, reply, reference):
    [example] = found(save(folder, [{"image": "2.png", "query": DOTS, "response": reply}], "jsonl"))
    assert (example.answer, example.reference) == ("3", reference)


@pytest.mark.parametrize(
    "change, reason",
    [
        ({"label": False}, "their label is false"),
        ({"kto_tag": False}, "their kto_tag is false"),
        ({"query": f"<video>{DOTS}"}, "they hold a video"),
        ({"response": "<bbox>"}, "they hold a video, a sound or a bounding box"),
        ({"images": []}, "they have no image"),
        ({"response": "Two and one. The answer is 3. Good luck."}, "their reply is no short answer"),
    ],
)
def test_rows_that_would_teach_the_wrong_thing_are_counted(folder, capsys, change, reason):
    row = {"images": ["2.png"], "query": DOTS, "response": "3", "label": True}
    for format in ("csv", "jsonl"):
        assert len(found(save(folder, [row, row | change], format))) == 1
        assert f"1 left out, since {reason}" in capsys.readouterr().out


def test_the_notes_on_a_set_are_no_table(folder):
    (folder / "dataset_info.json").write_text(json.dumps({"dots": {"file_name": "saved.json"}}))
    (folder / "data-00000-of-00001.arrow").touch()
    with pytest.raises(UserError, match="Arrow.*to_parquet"):
        found(folder)
    save(folder, [{"image": "2.png", "question": DOTS, "answer": "3"}], "json")
    assert [e.answer for e in found(folder)] == ["3"]


def test_the_reading_is_shown(folder, capsys):
    found(save(folder, [{"file_name": "2.png", "problem": DOTS, "solution": REASONED, "source": "x"}], "csv"))
    said = capsys.readouterr().out
    assert "image from file_name; question from problem; answer from solution; reference from solution." in said
    assert f"Ignored columns: source.\nThe first question, as the model sees it after 1 image:\n  | {DOTS}\n" in said
    assert "  Its answer: 3\n  Its reference:\n  | Two and one.\n  | \\boxed{3}\n" in said


@pytest.mark.parametrize("format", FORMATS)
def test_the_refusal_of_unknown_names_shows_a_flag_that_works(folder, capsys, format):
    rows = [
        {"Nr": i, "Foto": f"{i}.png", "Die Frage": TREE, "Lösung": tree, "Ort": "Ulm"} for i, tree in enumerate(TREES)
    ]
    source = save(folder, rows, format)
    with pytest.raises(UserError, match="--columns image=Foto 'question=Die Frage' answer=Lösung$") as error:
        found(source)
    assert not capsys.readouterr().out

    flag = shlex.split(str(error.value).rpartition(": ")[2])
    data_gen.main([*argv("--task custom --from", source, "--out", folder / "out"), *flag])
    made = read(folder / "out/train.jsonl") + read(folder / "out/test.jsonl")
    assert sorted(row["answer"] for row in made) == sorted(TREES)
    assert "image from Foto; question from Die Frage; answer from Lösung." in capsys.readouterr().out


@pytest.mark.parametrize("format", FORMATS)
def test_named_columns_replace_the_usual_ones(folder, capsys, format):
    row = {"question": TREE, "answer": "guess", "Gold": "elm", "hint": "It is B.", "Ja": "oak", "Nein": "elm"}
    source = save(folder, [row | {"image": f"{i}.png", "Back": f"{i + 4}.png"} for i in range(4)], format)
    with pytest.raises(UserError, match="Back holds a picture that is not used"):
        sides(source)
    assert len(sides(source, columns=("ignore=Back", "answer=gold"))[0][0].images) == 1

    example = sides(source, columns=("answer=gold", "hint=", "A=Ja", "B=Nein", "image2=Back"))[0][0]
    assert (asked(example), example.answer, len(example.images)) == (f"{TREE}\nA. oak\nB. elm", "B", 2)
    assert "Ignored columns: answer, hint.\n" in capsys.readouterr().out


@pytest.mark.parametrize(
    "pairs, message",
    [
        ("reference=Why", "has the columns image, question, answer. --columns names why"),
        ("picture=image", "takes USE=NAME, not picture=image"),
        ("image", "takes USE=NAME"),
        ("image=image image=answer", "image2=NAME"),
    ],
)
def test_a_mistake_in_the_flag_is_named(pairs, message):
    with pytest.raises(UserError, match=message):
        sides(CASES / "price/t.csv" if "Why" not in pairs else CASES / "boolean-answer/t.jsonl", columns=pairs.split())


def test_train_takes_the_flag(folder):
    rows = [{"Foto": f"{i}.png", "Frage": DOTS, "Lösung": i} for i in range(6)]
    flags = "--task counting --method sft --eval-n 2 --columns image=Foto question=Frage answer=Lösung --data"
    run(folder / "run", flags, save(folder, rows, "csv"))
    assert len(read(folder / "run/targets.jsonl")) == 4


def test_a_named_column_of_class_labels(folder):
    rows = [{"image": f"{i}.png", "question": TREE, "Art": i} for i in range(4)]
    table = datasets.Dataset.from_list(rows).cast_column("Art", datasets.ClassLabel(names=TREES))
    table.to_parquet(folder / "t.parquet")
    assert {e.answer for side in sides(folder / "t.parquet", columns=("answer=Art",)) for e in side} == set(TREES)


@pytest.mark.parametrize(
    "text, is_answer",
    [
        *((text, True) for text in ("Statue of Liberty.", "Love is Blind", "red, green and blue", "x + y = 2 sin z")),
        *((text, True) for text in ("是的", "不是", "红色，蓝色", "中华人民共和国", "12 Main St., Springfield")),
        *((text, False) for text in ("This is a very old oak.", "Das ist wohl eine alte Eiche.")),
        *((text, False) for text in ("照片里的这棵树是一棵老枫树。", "Na zdjęciu widać stary dąb.")),
    ],
)
def test_a_sentence_never_becomes_an_answer(folder, text, is_answer):
    for cell in ({"answer": text}, {"response": text}, {"response": f"<answer>{text}</answer>"}):
        rows = [{"image": "0.png", "question": TREE} | more for more in ({"answer": "oak"}, cell)]
        assert [e.answer for e in found(save(folder, rows, "jsonl"))] == ["oak"] + [text] * is_answer


@pytest.mark.parametrize(
    "text, outcome",
    [
        ("Lobed leaves. The answer is an oak, not an elm.", "boxed"),
        ("Lobed leaves.\n**Final answer:**\nThe tree is an oak.", "boxed"),
        ("#### Step 1\nLook at the leaves.", "skipped"),
        ("#### Step 1\nThese are the leaves of an oak.", "boxed"),
        ("Needles. The answer is pine, not oak.", "skipped"),
        ("Answer: pine. An oak has no needles.", "skipped"),
        ("Needles, unlike an oak.\n#### pine", "skipped"),
        ("叶子是针形的。答案是松树。", "skipped"),
        ("{'leaf': 'lobed', 'sure': nan}", "none"),
        ([{"leaf": 0}], "none"),
        ([0.5, 1.5], "none"),
    ],
)
def test_a_reference_is_prose_that_ends_in_the_right_answer(folder, text, outcome):
    expected = {"boxed": [f"{text}\n\\boxed{{oak}}"], "skipped": [], "none": [""]}[outcome]
    row = {"image": "0.png", "question": TREE, "answer": "oak"}
    for column in ("explanation", "solution"):
        for format in ("csv", "jsonl"):
            rows = found(save(folder, [row, row | {column: text}], format))
            assert [e.reference for e in rows[1:]] == expected


def test_a_short_reply_with_another_answer_is_no_reference(folder):
    row = {"image": "0.png", "question": TREE, "answer": "oak", "response": "a tall pine"}
    assert found(save(folder, [row], "csv"))[0].reference == ""


def test_each_question_of_the_cauldron_is_an_example(folder):
    texts = [{"user": TREE, "assistant": "Oak.", "source": "x"}, {"user": DOTS, "assistant": "3.", "source": "x"}]
    for format in FORMATS:
        rows = found(save(folder, [{"id": 7, "images": ["2.png"], "texts": texts}], format))
        assert [(asked(e), e.answer) for e in rows] == [(TREE, "Oak"), (DOTS, "3")]
        assert rows[0].id != rows[1].id


@pytest.mark.parametrize(
    "name, write",
    [
        ("index.csv", lambda frame, path: frame.to_csv(path)),
        ("two-indexes.csv", lambda frame, path: frame.set_index([frame.index, frame.index]).to_csv(path)),
        ("shuffled.parquet", lambda frame, path: frame.set_axis([3, 0, 7, 1]).to_parquet(path)),
        *(
            (f"{orient}.json", lambda frame, path: frame.to_json(path, orient=path.stem))
            for orient in ("columns", "records", "index", "split", "table")
        ),
        ("datasets.csv", lambda frame, path: datasets.Dataset.from_pandas(frame).to_csv(path)),
        ("datasets.json", lambda frame, path: datasets.Dataset.from_pandas(frame).to_json(path)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_pandas_and_datasets_write(folder, name, write):
    turns = [chat(("user", items(TREE)), ("assistant", items(tree))) for tree in TREES]
    write(pandas.DataFrame({"images": [[f"{i}.png"] for i in range(4)], "messages": turns}), folder / name)
    assert [(asked(e), e.answer, e.reference) for e in found(folder / name)] == [(TREE, tree, "") for tree in TREES]


@pytest.mark.parametrize("format", FORMATS)
def test_only_the_embedded_images_that_are_used_are_kept(folder, format):
    rows = []
    for i in range(150):
        Image.frombytes("RGB", (150, 150), Random(i).randbytes(67_500)).save(folder / "noise.png", compress_level=0)
        data = (folder / "noise.png").read_bytes()
        image = {"bytes": data} if format == "parquet" else base64.b64encode(data).decode()
        rows.append({"image": image, "question": "Which 图?", "answer": str(i)})
    s = Settings(task=("custom",), data=(save(folder, rows, format),), n=8, eval_n=2)

    tracemalloc.start()
    train, test = data_gen.dataset(s, "custom", folder / "cache")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert set((folder / "cache/embedded").iterdir()) == {e.images[0] for e in train + test}
    assert all(open_image(e.images[0]).tobytes() == Random(int(e.answer)).randbytes(67_500) for e in train + test)
    assert len(train) == 8 and (peak < 150 * len(data) or format == "json")  # which is one value, and is read whole


def test_broken_embedded_images_give_way_to_later_rows(folder):
    images = [b"torn %d" % i for i in range(3)] + [(folder / f"{i}.png").read_bytes() for i in range(4)]
    rows = [{"image": {"bytes": data}, "question": DOTS, "answer": str(i)} for i, data in enumerate(images)]
    train, test = sides(save(folder, rows, "parquet"), n=2)
    assert sorted(e.answer for e in train + test) == list("3456")


def test_many_skipped_rows_take_few_lines(folder, capsys):
    found(save(folder, [{"image": f"{i % 10}.png", "question": DOTS, "answer": "1"} for i in range(260)], "csv"))
    said = capsys.readouterr().out
    assert "Skipped 52" in said and "and 42 more" in said and said.count("\n") < 20


def test_numbers_that_were_never_text(folder):
    (folder / "t.json").write_text('{"image": "0.png", "question": "Total?", "answer": 12.00}')
    assert found(folder / "t.json")[0].answer == "12.00"
    path = save(folder, [{"image": "0.png", "answer": time} for time in (8.3, 9.0, 10.05)], "parquet")
    assert [e.answer for e in found(path, "clock")] == ["08:30", "09:00", "10:05"]


def test_columns_keyed_by_row(folder):
    columns = {"image": ["0.png", "1.png"], "question": [DOTS, DOTS], "answer": [1, 2]}
    (folder / "t.json").write_text(json.dumps({name: dict(enumerate(cells)) for name, cells in columns.items()}))
    assert [e.answer for e in found(folder / "t.json")] == list("12")


@pytest.mark.parametrize("format", FORMATS)
def test_base64_is_not_held_to_the_limit_on_text(folder, format):
    Image.frombytes("RGB", (200, 200), Random(0).randbytes(120_000)).save(folder / "noise.png")
    data = (folder / "noise.png").read_bytes()
    row = {"image": f"data:image/png;base64,{base64.b64encode(data).decode()}", "question": DOTS, "answer": "0"}
    assert found(save(folder, [row], format))[0].images[0].read_bytes() == data


@given(
    st.lists(st.sampled_from([*"[]{}'\",\\ \n1aB.", "<image>", "<answer>", "</answer>", "\\boxed{", "answer: "])).map(
        "".join
    )
)
def test_no_text_breaks_the_readers_of_cells(text):
    spelling(cells.written_out(f"[{text}]"))
    assert cells.split_options(text)
    assert "<image>" not in cells.without_image_tags(text, 2)
    answer, reference = layouts.read_reply(text)
    assert answer is None or answer in reference or not reference


# Pictures


@pytest.mark.parametrize("white, kind", [(1023, "uint16"), (4095, "uint16"), (16383, "uint16"), (10**6, "int32"), (1, "float32"), (255, "float32"), (1e-4, "float32")])  # fmt: skip
def test_any_depth_shows_the_same_picture(tmp_path, white, kind):
    grey = np.array([[0, 100, 255]] * 3)
    Image.fromarray((grey / 255 * white).astype(kind)).save(tmp_path / "a.tif")
    assert np.abs(np.asarray(open_image(tmp_path / "a.tif"))[..., 0] - grey).max() <= 1


def test_12_bit_colour():
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    header = b"IHDR" + struct.pack(">IIBBBBB", 1, 1, 16, 2, 0, 0, 0)
    pixel = b"IDAT" + zlib.compress(struct.pack(">B3H", 0, 4095, 2048, 0))
    png = b"\x89PNG\r\n\x1a\n" + chunk(header) + chunk(pixel) + chunk(b"IEND")
    assert open_image(png).getpixel((0, 0)) == pytest.approx((240, 128, 0), abs=1)


def test_a_look_has_the_upright_size(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("RGB", (40, 30)).save(tmp_path / "a.jpg", exif=exif)
    assert look_at(tmp_path / "a.jpg").size == (30, 40)


# Splits


@pytest.fixture
def copies(folder):
    """Rows for six scenes, each also smaller and as a JPEG."""
    rows = []
    for i in range(6):
        scene = scenes.scene(Random(i), 240)
        scene.save(folder / f"scene{i}.png")
        scene.reduce(2).save(folder / f"small{i}.jpg", quality=80)
        rows += [{"image": name, "question": "Which?", "answer": str(i)} for name in (f"scene{i}.png", f"small{i}.jpg")]
    return rows


def test_copies_stay_on_one_side(folder, copies):
    for i in range(6):
        os.link(folder / f"{i}.png", folder / f"photo{i % 2}_jpg.rf.{i}.png")
        copies.append({"image": f"photo{i % 2}_jpg.rf.{i}.png", "question": "Which?", "answer": f"photo {i % 2}"})
    for seed in range(4):
        train, test = sides(save(folder, copies, "csv"), eval_n=7, data_seed=seed)
        assert len(test) > 5 and not {e.answer for e in train} & {e.answer for e in test}


def test_a_given_split_is_searched_for_copies(folder, copies, capsys):
    for held_out, message in ((4, ""), (3, "Left out 1 of the 9")):
        rows = [row | {"split": "Val" if i < held_out else "Train"} for i, row in enumerate(copies)]
        sides(save(folder, rows, "csv"), eval_n=9)
        assert "".join(re.findall(r"Left out \d+ of the \d+", capsys.readouterr().out)) == message


def test_pictures_that_only_look_alike_are_different_examples(folder, capsys):
    page = scenes.scene(Random(0), 240)
    for i in range(4):
        page.putpixel((i, 0), (0, 0, 0))
        page.save(folder / f"{i}.png")
    train, test = sides(save(folder, [{"image": f"{i}.png", "question": DOTS, "answer": i} for i in range(4)], "csv"))
    assert len(train) == len(test) == 2 and "Left out" not in capsys.readouterr().out


@pytest.mark.parametrize(
    "names",
    [
        ("train.csv", "test.csv", "val.csv"),
        ("dots_train.json", "dots_val.json"),
        ("train/metadata.jsonl", "validation/metadata.jsonl"),
        ("data/train-00000-of-00001.parquet", "data/test-00000-of-00001-9f3a.parquet"),
    ],
)
def test_the_files_of_a_folder_name_their_splits(folder, names):
    for i, name in enumerate(names):
        rows = [{"image": str(folder / f"{j}.png"), "question": DOTS, "answer": str(j)} for j in (2 * i, 2 * i + 1)]
        (folder / name).parent.mkdir(exist_ok=True)
        save(folder, rows, name.split(".")[-1]).rename(folder / name)
    assert [sorted(e.answer for e in side) for side in sides(folder, eval_n=9)] == [list("01"), list("23")]


@pytest.mark.parametrize("word", ["val2014", "test_unseen", "Held-out"])
def test_other_words_for_the_held_out_split(folder, word):
    splits = ["train", "train", word, "train"]
    rows = [{"image": f"{i}.png", "question": DOTS, "split": split, "answer": i} for i, split in enumerate(splits)]
    assert [e.answer for e in sides(save(folder, rows, "csv"))[1]] == ["2"]


def test_withheld_test_answers_give_way_to_validation(folder):
    splits = [("train", "1"), ("validation", "2"), ("test", None), ("test", "?")]
    rows = [{"image": f"{i}.png", "question": DOTS, "split": split, "answer": a} for i, (split, a) in enumerate(splits)]
    assert [[e.answer for e in side] for side in sides(save(folder, rows, "parquet"))] == [["1"], ["2"]]


# What would have been misread without a word


def sample(name):
    [path] = (CASES / name).glob("t.*")
    return path


def test_a_32_bit_answer_is_as_it_was_typed():
    assert [example.answer for example in found(sample("float32-answers"))] == ["0.1", "0.2", "2.5", "33.3"]


def test_none_in_a_sentence_counts_zero():
    assert [example.answer for example in found(sample("zero-in-a-sentence"), "counting")] == ["0", "3", "1", "5"]


def test_an_option_that_is_only_nan_is_not_shown(capsys):
    kept = found(sample("nan-options"))
    assert len(kept) == 3 and "1 left out, since the text of their right option is lost" in capsys.readouterr().out
    assert all("nan" not in example.question and f"\n{example.answer}. " in example.question for example in kept)


@pytest.mark.parametrize(
    "name, columns, message",
    [
        ("column-twice", "image=Foto question=Frage answer=Antwort", "two columns are named antwort"),
        ("split-in-other-words", "split=Teil", "these splits are not understood: Prüfung"),
        ("true-false-label", "", "--columns question=caption"),
    ],
)
def test_a_table_that_cannot_be_read_safely_is_refused(name, columns, message):
    with pytest.raises(UserError, match=message):
        sides(sample(name), columns=tuple(columns.split()))


def test_columns_without_a_table_are_refused(tmp_path):
    for start in (lambda flags: run(tmp_path, flags), lambda flags: data_gen.main(argv(flags, "--out", tmp_path))):
        with pytest.raises(UserError, match="no table is given"):
            start("--task counting --columns answer=Antwort")
