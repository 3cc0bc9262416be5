import csv
import difflib
import math
import shutil

import numpy as np
import pytest
import torch
from conftest import command, load, read, run
from PIL import Image

import records
from analysis import __main__ as comparison
from analysis import inside, report, tables, weights
from policy import policy_of
from terminal import UserError, say, word_diff
from wording.chat import Prompt

MARKUP = "<script>document.title='run'</script><img src=x onerror=alert(1)>"


def dense(run):
    """Each update as peft itself merges it, and the base's weight."""
    layers = policy_of(run, dtype="float32").model.named_modules()
    return {
        name: (m.get_delta_weight("default").double().detach().numpy(), m.weight.double().numpy())
        for name, m in layers
        if hasattr(m, "lora_A")
    }


def test_weight_measures_equal_a_dense_calculation(runs):
    a, b = (weights.load(runs / method / "adapter") for method in ("redraft", "sft"))
    base, x, y = (
        weights.base_squares(policy_of(runs / "sft").folder),
        dense(runs / "redraft"),
        dense(runs / "sft"),
    )

    def flat(matrices, part, i=0):
        return np.concatenate([pair[i].ravel() for name, pair in matrices.items() if part in name])

    norm = np.linalg.norm
    for group, part in {"language": "language_model", "vision": "blocks", "projector": "merger"}.items():
        assert weights.size(a, base)[group] == pytest.approx(norm(flat(x, part)) / norm(flat(x, part, 1)), rel=1e-4)
        assert weights.direction(a, b)[group] == pytest.approx(
            flat(x, part) @ flat(y, part) / norm(flat(x, part)) / norm(flat(y, part)), abs=1e-5
        )
    assert weights.size(a, base, weights.depth)["language", 2] == pytest.approx(
        norm(flat(x, "layers.2")) / norm(flat(x, "layers.2", 1)), rel=1e-4
    )
    sigmas = [np.linalg.svd(delta, compute_uv=False) for name, (delta, _) in x.items() if "language" in name]
    expected = [
        [
            np.exp(-(s / s.sum()) @ np.log(s / s.sum() + 1e-300)),
            s[0] / norm(s),
            norm(s[: math.ceil(len(s) / 100)]) / norm(s),
        ]
        for s in sigmas
    ]
    assert list(weights.spectrum(a).values()) == pytest.approx(np.mean(expected, 0), rel=1e-3)


def test_adapter_names_match_qwens_published_checkpoint(shared, qwen):
    published = {
        weights.module(key) for key in read(shared / "qwen2.5-vl-3b/model.safetensors.index.json")["weight_map"]
    }
    assert {weights.module(name.replace(".default", "")) for name in load(qwen).adapter()} < published


def base_loss(policy, prompt, text):
    """The mean loss on a reply's tokens, as transformers itself computes it."""
    chat = prompt.messages() + [{"role": "assistant", "content": text}]
    inputs = policy.processor(
        text=[policy.processor.apply_chat_template(chat)], images=list(prompt.images), return_tensors="pt"
    )
    labels = inputs["input_ids"].clone()
    labels[:, : -len(policy.tokens(text))] = -100
    with policy.base(), torch.no_grad():
        return policy.model(**inputs, labels=labels).loss.item()


def test_surprise_is_the_median_of_the_base_models_loss_on_whole_replies(runs):
    out = runs / "redraft"
    rows = [row for row in read(out / "rollouts.jsonl") if row["outcome"] == "repaired"]
    policy, found = policy_of(out), inside.closeness(out, len(rows))
    prompts = [Prompt(tuple(Image.open(out / name) for name in row["images"]), row["question"]) for row in rows]
    assert found["prompts"] == len(rows) > 2
    assert inside.closeness(out, 2)["prompts"] == 2
    for kind, column in {"reference": "reference", "draft": "draft", "target": "revision"}.items():
        means = np.array([base_loss(policy, prompt, row[column]) for prompt, row in zip(prompts, rows)])
        lengths = [len(policy.tokens(row[column])) for row in rows]
        assert found[kind] == pytest.approx(np.median(means * lengths), rel=1e-2)
        assert found["perplexity"][kind] == pytest.approx(np.median(np.exp(means)), rel=1e-2)


@pytest.fixture(scope="module")
def compared(runs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("compared")
    run(folder / "=seed", "--task counting --lora all --seed 1")
    done = command("-m analysis", folder / "=seed", *sorted(runs.iterdir()), "--out", folder / "out")
    assert done.returncode == 0 and "±" in done.stdout and "Not comparable" not in done.stdout, done.stderr
    return folder / "out"


def test_a_comparison_groups_seeds_and_writes_its_files(runs, compared):
    rows = {row["arm"]: row for row in csv.DictReader((compared / "results.csv").open(encoding="utf-8-sig"))}
    gains = [
        read(folder / "metrics.json")["tasks"]["counting"]["gain"]
        for folder in (runs / "redraft", compared.parent / "=seed")
    ]
    assert len(rows) == 5
    assert [float(rows["ReDraft"][key]) for key in ("gain", "gain_sd")] == pytest.approx(
        [np.mean(gains), np.std(gains, ddof=1)], abs=1e-3
    )
    assert Image.open(compared / "gain-against-forgetting.png").width > 500
    assert (compared / "rewards-grpo-on-counting.png").exists()
    assert all(
        text in (compared / "index.html").read_text("utf-8")
        for text in ("Token credit", "cosine, vision", "<th>surprise, target")
    )


def test_what_cannot_be_compared_or_supplied_is_said(runs, tmp_path, capsys):
    run(tmp_path / "other", "--task counting --eval-only --data-seed 1")
    with pytest.raises(UserError, match="no prompt gave a target"):
        run(tmp_path / "stopped", "--task clock --max-new-tokens 3")
    comparison.main([runs / "rs", tmp_path / "other", tmp_path / "stopped"], tmp_path / "out")
    said = capsys.readouterr().out
    assert "stopped is left out" in said
    assert all(text in said for text in ("same counting test set", "no adapter", "no SFT run", "No token credit"))


def test_no_cell_becomes_a_formula_and_no_text_commands_the_terminal(tmp_path, capsys):
    (tmp_path / "a.csv").write_bytes(
        tables.as_csv([dict(enumerate(["=1+1", " @x", "-2+3", "\t+1", "a;=1", -2.5, "plain"]))])
    )
    cells = list(csv.reader((tmp_path / "a.csv").open(encoding="utf-8-sig")))[1]
    assert [cell[0] for cell in cells[:4]] == ["'"] * 4 and cells[4:] == ["a;'=1", "-2.5", "plain"]
    say("\x1b]0;title\x07")
    assert capsys.readouterr().out == "?]0;title?\n"


@pytest.fixture(scope="module")
def hostile(runs, tmp_path_factory):
    """The page of a large run whose every text holds markup."""
    out = shutil.copytree(runs / "redraft", tmp_path_factory.mktemp("hostile") / "run")
    texts = dict.fromkeys(("question", "reference", "draft", "answer", "before", "after"), MARKUP)
    rows = [row | texts | {"revision": MARKUP * 2, "change": -1} for row in read(out / "rollouts.jsonl")]
    (out / "rollouts.jsonl").write_bytes(records.as_lines(rows * 500))
    (out / "changes.jsonl").write_bytes(records.as_lines(rows * 50))
    answers = [row | {"question": MARKUP, "response": MARKUP} for row in read(out / "responses.jsonl")]
    (out / "responses.jsonl").write_bytes(records.as_lines(answers))
    (out / "log.jsonl").write_bytes(records.as_lines({"step": i, "loss": i % 7} for i in range(20000)))
    (out / "report.html").write_bytes(report.page(out, read(out / "metrics.json")))
    return out / "report.html"


def test_a_looping_reply_is_compared_without_matching_each_repeat_against_each_other(monkeypatch):
    matchers, real = [], difflib.SequenceMatcher
    monkeypatch.setattr(
        difflib, "SequenceMatcher", lambda *args, **options: matchers.append(real(*args, **options)) or matchers[-1]
    )
    old, new = "It is 4, " * 400, "It is 5, " * 400
    assert "".join(text for kind, text in word_diff(old, new) if kind != "del") == new
    assert sum(map(len, matchers[0].b2j.values())) < 100  # the places from which a match is tried


def test_a_page_is_small_and_escapes_text(hostile):
    text = hostile.read_text("utf-8")
    assert len(text) < 400_000 and "<script" not in text and "<img src=x" not in text and "&lt;script&gt;" in text


@pytest.mark.slow
def test_the_pages_in_a_browser(hostile, compared):
    chromium = shutil.which("chromium") or shutil.which("google-chrome") or pytest.skip("no Chromium is installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
        page, requests = browser.new_page(viewport={"width": 380, "height": 800}), []
        page.on("request", lambda request: requests.append(request.url))
        for path in (compared / "index.html", hostile):
            page.goto(path.as_uri())
            assert page.evaluate("document.documentElement.scrollWidth") <= 380
            assert page.evaluate(
                "[...document.querySelectorAll('td, img')].every(x => x.getBoundingClientRect().right <= 380)"
            )
            assert page.evaluate(
                "document.images.length > 1 && [...document.images].every(image => image.naturalWidth)"
            )
        page.eval_on_selector("details", "details => details.open = true")  # a short question is open already
        assert MARKUP in page.inner_text("details") and page.title() == "ReDraft on counting"
        assert all(url.startswith(("file:", "data:")) for url in requests)
