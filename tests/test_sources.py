import csv
import io
import json
import unicodedata

import datasets
import numpy as np
import pytest
from conftest import argv, command, found, read, run
from PIL import Image

import data_gen
from engine.images import open_image
from settings import Settings
from sources import splits
from tasks import Example
from terminal import UserError

QUESTION = 'How many "café" cups, in all?'
ROWS = [["image", "question", "answer"], *([f"mes photos/été {i}.png", QUESTION, str(i)] for i in range(6))]
OBJECTS = [dict(zip(ROWS[0], row)) for row in ROWS[1:]]
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in OBJECTS)


def table(rows=ROWS, **dialect):
    csv.writer(text := io.StringIO(), **{"lineterminator": "\n"} | dialect).writerows(rows)
    return text.getvalue()


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mes photos").mkdir()
    for i in range(6):
        Image.new("RGB", (40, 30), (40 * i, 0, 0)).save(tmp_path / f"mes photos/été {i}.png")
    return tmp_path


def load(folder, name, content, task="counting", **settings):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return found(folder / name, task, **settings)


SAVED = {
    "bom.csv": table().encode("utf-8-sig"),
    "utf16.txt": table(delimiter="\t").encode("utf-16"),
    "utf16-no-mark.csv": table().encode("utf-16-be"),
    "windows.CSV": table(delimiter=";", lineterminator="\r\n").replace("/", "\\"),
    "doubled-returns.csv": table(lineterminator="\r\r\n"),
    "old-mac.tsv": table(delimiter="\t", lineterminator="\r"),
    "title.csv": "sep=,\nCups: image, count and so on\n\n"
    + table([[" Image", "QUESTION ", "Answer"], [], *ROWS[1:], ["", "", ""]]),
    "quoted.csv": table(quoting=csv.QUOTE_ALL),
    "index.csv": table([["", *ROWS[0], ""], *([i, *row[:2], f"{row[2]}.0", ""] for i, row in enumerate(ROWS[1:]))]),
    "decimal-comma.csv": table([ROWS[0], *([*row[:2], f"{row[2]},00"] for row in ROWS[1:])], delimiter=";"),
    "exponent.csv": table([ROWS[0], *([*row[:2], f"{row[2]}.00E+00"] for row in ROWS[1:])]),
    "joined.csv": table(ROWS[:3]) + "\ufeff" + table([ROWS[0], *ROWS[3:]]),
    "decomposed.csv": unicodedata.normalize("NFD", table()),
    "unquoted.tsv": "".join("\t".join([*row, '"Big" ones' if i else "note"]) + "\n" for i, row in enumerate(ROWS)),
    "plain.jsonl": LINES,
    "pandas.jsonl": LINES.replace("}", ', "reference": NaN}'),
    "notepad.jsonl": ("\r\n" + LINES.replace("\n", "\r\n\r\n")).encode("utf-16"),
    "list.json": json.dumps(
        [
            {"Images": [row["image"]], "Question": QUESTION, "Answer": float(row["answer"]), "reference": None}
            for row in OBJECTS
        ],
        indent=2,
    ),
    "wrapped.json": json.dumps({"version": 1, "data": OBJECTS}),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(folder, name):
    clean = load(folder, "clean.csv", table())
    assert [e.answer for e in clean] == list("012345")
    assert clean[0].question.startswith(QUESTION)
    assert "\\boxed" in clean[0].question
    assert load(folder, name, SAVED[name]) == clean


@pytest.mark.parametrize(
    "encoding, word",
    [("cp1252", "café"), ("cp1250", "żółty"), ("cp1254", "kırmızı"), ("mac-roman", "grün"), ("gbk", "红")],
)
def test_a_code_page_is_never_guessed(folder, encoding, word):
    (folder / "mes photos/été 0.png").rename(folder / "0.png")
    content = f"image,question,answer\n0.png,Which?,{word}\n".encode(encoding)
    with pytest.raises(UserError, match="line 2: this is not UTF-8 or UTF-16.*--encoding"):
        load(folder, "a.csv", content, "custom")
    assert load(folder, "a.csv", content, "custom", encoding=encoding)[0].answer == word


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("a.csv", "picture,answer\nx.png,1\n", "--columns image=picture"),
        ("a.csv", "image,answer,Answer\nx,1,2\n", "two columns"),
        ("a.csv", table() + "x.png,Cups, in all?,3\n", "line 8: a cell has no column"),
        ("a.csv", table() + 'x.png,"Cups,3\n', "line 8: .*quotation"),
        ("a.csv", table() + "x.png,Cups?,\n", "line 8: the row has no answer"),
        ("a.csv", table() + "x.png,Cups?,6.5\n", "line 8: '6.5' is not an answer"),
        ("a.csv", table() + "x.png,Cups?,1.000\n", "line 8: '1.000' is not an answer"),
        ("a.csv", table() + "x.png,,1\n", "line 8: the row has no question"),
        ("a.csv", table().encode() + "x.png,é,1\n".encode("cp1252"), "line 8: this is not UTF-8"),
        ("a.csv", table().encode("utf-32-le"), "line 1: this is not UTF-8"),
        ("a.jsonl", LINES[:-9], "line 6: torn"),
        ("a.jsonl", LINES + "3\n", "line 7: a row must be an object"),
        ("a.jsonl", LINES + json.dumps(OBJECTS[0] | {"question": "x" * 10**6}), "line 7: .*limit"),
        ("a.json", json.dumps(OBJECTS, indent=1)[:-2], "line 31: torn"),
        ("a.csv", "", "no usable"),
        ("a.parquet", "text", "Parquet"),
        ("a.xlsx", "PK", "cannot be read as a spreadsheet"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_a_fault_is_named_with_its_file_and_row(folder, name, content, message):
    with pytest.raises(UserError, match=f"{name}.*{message}"):
        load(folder, name, content)


def test_accents_under_an_ascii_locale(folder, monkeypatch):
    (folder / "a.csv").write_text(table() + "déjà vu.png,Cups?,1\n", "utf-8")
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setenv(name, value)
    done = command("data_gen.py --task counting --eval-n 1 --from", folder / "a.csv", "--out", folder / "out")
    assert "Skipped 1" in done.stdout and len(read(folder / "out/train.jsonl")) == 5


def test_bad_images_and_references_are_named_and_counted(folder, capsys):
    (folder / "mes photos/été 0.png").write_bytes(b"")
    (folder / "mes photos/été 1.png").unlink()
    references = ["reference", "", "", "Two. \\boxed{7}", "Three cups.", "Four. \\boxed{4}", ""]
    kept = load(folder, "a.csv", table([[*row, text] for row, text in zip(ROWS, references)]))
    assert [e.answer for e in kept] == list("345") and all(e.accepts(e.reference) for e in kept)
    said = capsys.readouterr().out
    assert all(
        text in said
        for text in (
            "Skipped 3",
            "line 2: cannot read",
            "été 1.png",
            "line 4: its reference fails",
        )
    )


def test_tasks_supply_questions_and_references(folder):
    names = [row[0] for row in ROWS[1:5]]
    [clock] = load(folder, "a.csv", table([["image", "answer"], [names[0], "3:30:38 PM"]]), "clock")
    assert clock.answer == "03:30:38" and "HH:MM:SS" in clock.question and "38 seconds" in clock.reference
    for cell in (
        json.dumps(names, ensure_ascii=False),
        json.dumps(names),
        str(names),
        "|".join(names),
        "; ".join(names),
    ):
        [puzzle] = load(folder, "a.csv", table([["images", "answer"], [cell, "[[2,1],[3,4]]"]]), "jigsaw")
        assert [path.name[-5] for path in puzzle.images] == list("0123") and "Tile 1" in puzzle.reference


def test_rows_are_held_out_by_image(folder):
    (folder / "mes photos/été 1.png").write_bytes((folder / "mes photos/été 0.png").read_bytes())
    (folder / "a.csv").write_text(table(ROWS + ROWS[1:]), "utf-8")
    for seed in range(8):
        train, test = data_gen.dataset(Settings(data=(folder / "a.csv",), eval_n=4, data_seed=seed), "counting")
        assert (len(train), len(test)) == (8, 4)
        assert not {e.images[0].read_bytes() for e in train} & {e.images[0].read_bytes() for e in test}


def made(out, *flags):
    data_gen.main(argv(*flags, "--eval-n 1 --out", out))
    return read(out / "train.jsonl") + read(out / "test.jsonl")


@pytest.mark.parametrize("rows, n, sizes", [(101, 4000, (51, 50)), (250, 4000, (150, 100)), (110, 10, (10, 100))])
def test_a_small_table_keeps_rows_to_train_on(rows, n, sizes):
    apart = [Example(str(i), "custom", (), "?", "a", origin=str(i)) for i in range(rows)]
    assert tuple(map(len, splits.split(apart, n, 100))) == sizes


def test_tasks_that_share_a_table_take_their_own_rows(folder):
    rows = ([*row, ("custom", "counting")[i % 2]] for i, row in enumerate(ROWS[1:]))
    (folder / "a.csv").write_text(table([[*ROWS[0], "task"], *rows]), "utf-8")
    s = Settings(task=("custom", "counting"), data=(folder / "a.csv",), eval_n=1)
    answers = [{e.answer for part in data_gen.dataset(s, task, folder) for e in part} for task in s.task]
    assert answers == [set("024"), set("135")]


def test_the_clocks_set_and_a_folder_of_its_files(folder, capsys):
    files = [path.read_bytes() for path in sorted((folder / "mes photos").iterdir())]
    rows = [
        {
            "type": "base" if i else "distorted",
            "question": "Time?",
            "answer": f"09:01:0{i}",
            "image": {"bytes": b"" if i == 1 else files[i], "path": None},
        }
        for i in range(5)
    ]
    (folder / "hub").mkdir()
    datasets.Dataset.from_list(rows).cast_column("image", datasets.Image()).to_parquet(folder / "hub/train.parquet")
    for i in (2, 3, 4):
        (folder / f"mes photos/09_01_0{i}.png").write_bytes(files[i])
    for i, source in enumerate(
        [(folder / "hub/train.parquet",), ("clocks --hub", f"clocks={folder / 'hub'}"), (folder / "mes photos",)]
    ):
        rows = made(folder / f"out{i}", "--task clock --from", *source)
        assert sorted(row["answer"][-1] for row in rows) == list("234") and "HH:MM:SS" in rows[0]["question"]
    assert capsys.readouterr().out.count("Skipped 1") == 2


def test_counting_from_coco(shared, tmp_path):
    source = shared / "samples/coco/instances.json"
    coco, kept = read(source), found(source, "counting")
    for image in coco["images"]:
        people = [note for note in coco["annotations"] if note["image_id"] == image["id"] and note["category_id"] == 1]
        answers = [e.answer for e in kept if e.images[0].name == image["file_name"] and "many people" in e.question]
        assert answers == ([str(len(people))] if people and not any(note["iscrowd"] for note in people) else [])
    assert all(f"\n{e.answer}. " in e.reference for e in kept)
    run(tmp_path / "run", "--task counting --method sft --data", source)
    assert len(read(tmp_path / "run/targets.jsonl")) == 32


def test_a_custom_task_with_its_own_retention_questions(folder):
    reference = (
        "I look for red circles and I see 0 of them. So it is \\boxed{red}."  # in phrases that it has tokens for
    )
    rows = ([row[0], "Which shade?", "Red", reference] for row in ROWS[1:])
    (path := folder / "a.csv").write_text(table([[*ROWS[0], "reference"], *rows]), "utf-8")
    flags = "--task custom --method sft --eval-n 2 --epochs 40 --lr 5e-3"
    (old := folder / "old.csv").write_text(table(ROWS), "utf-8")
    metrics = run(folder / "run", flags, "--data", path, "--retention", old)
    assert metrics["tasks"]["custom"]["gain"] > 50 and list(metrics["prior"]["skills"]) == ["own questions"]


def test_exif_orientation(shared):
    upright, sideways = (
        np.asarray(open_image(shared / f"samples/exif/Landscape_{n}.jpg", 10**4), float) for n in (1, 6)
    )
    assert np.abs(upright - sideways).mean() < 5


@pytest.mark.parametrize(
    "kind", ["CMYK.JPG", "P.gif", "RGBA.png", "LA.png", "I;16.png", "I;16.tiff", "L.bmp", "RGB.webp"]
)
def test_every_mode_opens_as_the_same_picture(tmp_path, kind):
    grey = np.array([[255] * 16 + [100] * 16] * 16, "uint8")
    image = (
        Image.fromarray(grey.astype("uint16") * 257)
        if "16" in kind
        else Image.fromarray(grey).convert(kind.split(".")[0])
    )
    if "A" in image.mode:
        image.paste((0,) * len(image.mode), (0, 0, 16, 16))  # transparent black must come out white
    image.save(path := tmp_path / f"a.{kind.split('.')[1]}")
    assert np.abs(np.asarray(open_image(path), float) - grey[..., None]).mean() < 3


def test_50_megapixels_open_and_more_than_the_limit_is_refused(tmp_path):
    Image.new("L", (8660, 5774), 90).save(tmp_path / "big.jpg")
    assert open_image(tmp_path / "big.jpg", 60000).size == (299, 200)
    (tmp_path / "bomb.ppm").write_bytes(b"P5 30000 30000 255 ")
    with pytest.raises(UserError, match="250 megapixels"):
        open_image(tmp_path / "bomb.ppm")
