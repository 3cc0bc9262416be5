"""Arms, curves and their files, on run folders whose figures are chosen so that the answers can be worked by hand."""

import csv
import shutil
import subprocess
from dataclasses import asdict

import pytest
from hypothesis import given
from hypothesis import strategies as st

import records
import settings
from analysis import __main__ as comparison
from analysis import tradeoff
from analysis.arms import group_by_seed
from engine.scores import estimate, pooled


def stored(folder, after=50.0, near=0.0, far=0.0, collapse=None, gains=None, **changes):
    """A finished run with one near skill and three far ones. Format 1 does not tell them apart.

    `gains` are those of its held-out prompts.
    """
    config = asdict(settings.defaults_for("mini")) | {"task": ["jigsaw"], "model_key": "k", "format": 3} | changes
    prior = {"before": 90, "after": 90 - (near + 3 * far) / 4, "forgetting": (near + 3 * far) / 4, "kl": 0.1}
    metrics = {"hardware": "cpu", "data_keys": dict.fromkeys([*config["task"], "retention"], "k"), "prior": prior}
    metrics["tasks"] = {task: {"before": 10, "after": after, "gain": after - 10} for task in config["task"]}
    if config["format"] == 1:
        del config["plain"]
    else:
        skills = {name: {"near": name == "a", "forgetting": near if name == "a" else far} for name in "abcd"}
        prior |= {"near": {"forgetting": near}, "far": {"forgetting": far}, "skills": skills}
        metrics["collapse"] = collapse
    if gains:
        metrics["tasks"]["jigsaw"] |= estimate("gain", pooled(gains))
        records.write_json(folder / "scores.json", {"gain": {"jigsaw": pooled(gains)}, "forgetting": pooled([0] * 99)})
    records.write_json(folder / "config.json", config)
    records.write_json(folder / "metrics.json", metrics)
    return folder


def table(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


@pytest.mark.parametrize(
    "runs, names",
    [
        ([{}, {"seed": 1}, {"method": "grpo", "lr": 6e-4, "batch": 32}], ["ReDraft", "GRPO"]),
        ([{"lr": 3e-3}, {"lr": 1e-3}, {"method": "sft"}], ["ReDraft lr=0.001", "ReDraft lr=0.003", "SFT lr=0.003"]),
        ([{"attempts": 1}, {"attempts": 3}, {"method": "sft"}], ["ReDraft attempts=1", "ReDraft attempts=3", "SFT"]),
        ([{}, {"method": "sft", "rank": 2}], ["ReDraft", "SFT rank=2"]),
        ([{"strict": True}, {}], ["ReDraft strict=True", "ReDraft strict=False"]),
        ([{}, {"lr": 1}, {"rounds": 4}], ["ReDraft lr=0.003", "ReDraft lr=1", "ReDraft rounds=4 lr=0.003"]),
        ([{"data": ["/a/x/t.csv"]}, {"data": ["/a/y/t.csv"]}], ["ReDraft data=x/t.csv", "ReDraft data=y/t.csv"]),
        ([{"micro_batch": 1}, {"micro_batch": 2}], ["ReDraft micro_batch=1", "ReDraft micro_batch=2"]),
        ([{"micro_batch": 1}, {"micro_batch": 2, "seed": 1}], ["ReDraft"]),
        ([{}, {}], ["ReDraft (0)", "ReDraft (1)"]),
        ([{"method": "mine"}], ["mine"]),
    ],
)
def test_arms_are_named_by_what_differs(tmp_path, runs, names):
    arms = group_by_seed([stored(tmp_path / str(i), **changes) for i, changes in enumerate(runs)])
    assert [arm.name for arm in arms] == names


def test_curves_are_compared_at_equal_accuracy_and_a_later_comparison_leaves_nothing_stale(tmp_path, capsys):
    runs = [
        stored(tmp_path / "a", lr=1e-3, after=70, near=0, far=0),
        stored(tmp_path / "b", lr=2e-3, after=88, near=6, far=0),
        stored(tmp_path / "c", lr=2e-3, after=92, near=10, far=0, seed=1),
        stored(tmp_path / "d", lr=1e-3, after=40, near=0, far=0, method="sft"),
        stored(tmp_path / "e", lr=2e-3, after=80, near=40, far=8, method="sft"),
        stored(tmp_path / "f", after=0, near=90, far=90, method="a|<b>", collapse="It <collapsed>."),
    ]
    comparison.main(runs, out := tmp_path / "out", quick=True)
    found = [
        [row["curve"], *(float(row[key]) for key in ("accuracy", "forgetting", "near", "far"))]
        for row in table(out / "equal-accuracy.csv")
    ]
    assert found == [["ReDraft", 70, 0, 0, 0], ["SFT", 70, 12, 30, 6], ["ReDraft", 80, 1, 4, 0], ["SFT", 80, 16, 40, 8]]
    assert [row["forgetting_from_near"] for row in table(out / "results.csv")][:4] == ["0.0", "2.0", "0.0", "10.0"]
    markdown = (out / "results.md").read_text("utf-8")
    assert "| ReDraft lr=0.002 | 80.0 ± 2.8 | 2.0 ± 0.7 | 8.0 ± 2.8 | 0.0 ± 0.0 | 10.0 ± 0.0 | 90.0 ± 2.8 |" in markdown
    assert r"a\|\<b\>" in markdown
    assert "It &lt;collapsed&gt;." in (out / "index.html").read_text("utf-8")
    assert len(list(out.glob("gain-against-forgetting*.png"))) == 2

    # Curves that never meet are not compared. A run of the first format opens beside them.
    stored(tmp_path / "e", lr=2e-3, after=60, method="sft")
    old = stored(tmp_path / "old", format=1, method="rs", near=4)
    comparison.main([*runs[:5], old, out], out, quick=True)
    assert "ReDraft 70.0 to 90.0; SFT 40.0 to 60.0" in capsys.readouterr().out
    assert not (out / "equal-accuracy.csv").exists()
    assert [table(out / "results.csv")[-1][key] for key in ("forgetting", "near")] == ["1.0", ""]


@pytest.mark.parametrize("key", ["code_key", "prompts_key"])
def test_other_code_or_prompts_never_share_an_arm(tmp_path, key):
    arms = group_by_seed([stored(tmp_path / name, seed=seed, **{key: name}) for seed, name in enumerate("ab")])
    assert len({arm.name for arm in arms}) == 2 and [arm.name for arm in arms] == ["ReDraft (a)", "ReDraft (b)"]


def test_an_arm_s_interval_covers_its_seeds(tmp_path):
    runs = [stored(tmp_path / str(seed), seed=seed, gains=[gain] * 400) for seed, gain in enumerate((0.0275, 0.115))]
    comparison.main(runs, tmp_path / "out", quick=True)
    [row] = table(tmp_path / "out/results.csv")
    assert float(row["gain_low"]) < 2.75 and float(row["gain_high"]) > 11.5 and row["gain_seeds"] == "2.750 11.500"


def test_a_difference_is_paired_by_prompt_and_covers_the_seeds(tmp_path):
    """The prompts differ widely, and each arm is a fixed step above the baseline on every one."""
    steps = {"sft": (0, 0, 0), "redraft": (0.05, 0.05, 0.05), "rs": (0.01, 0.05, 0.09)}
    runs = [
        stored(tmp_path / f"{method}{seed}", method=method, seed=seed, gains=[i % 2 * 0.8 + step for i in range(200)])
        for method in steps
        for seed, step in enumerate(steps[method])
    ]
    comparison.main(runs, tmp_path / "out", quick=True)
    sft, steady, shaky = table(tmp_path / "out/results.csv")
    assert not sft["baseline"] and steady["baseline"] == "SFT" and float(steady["gain_low"]) < float(sft["gain_high"])

    # The least margin for 200 prompts, and Student's for three seeds whose deviation is 4 points.
    least, student = 100 * (1 - 0.025 ** (1 / 200)), 4.303 * 4 / 3**0.5
    for row, margin in ((steady, least), (shaky, (least**2 + student**2) ** 0.5)):
        found = [float(row[f"gain_difference{end}"]) for end in ("_low", "", "_high")]
        assert found == pytest.approx([5 - margin, 5, 5 + margin], abs=0.01)
    markdown = (tmp_path / "out/results.md").read_text("utf-8")
    assert markdown.index("learns more") < markdown.index("within the noise")


def test_two_seeds_that_disagree_give_a_possible_interval_and_ask_for_a_third(tmp_path):
    gains = {"sft": (0.1, 0.11), "redraft": (0.2, 0.8)}
    runs = [
        stored(tmp_path / f"{method}{seed}", method=method, seed=seed, gains=[gain] * 100)
        for method in gains
        for seed, gain in enumerate(gains[method])
    ]
    comparison.main(runs, tmp_path / "out", quick=True)
    markdown = (tmp_path / "out/results.md").read_text("utf-8")
    assert r"39.5 \[-100.0, 100.0\]" in markdown and "a third seed is needed" in markdown


@pytest.mark.slow
def test_the_latex_compiles_whatever_an_arm_is_called(tmp_path):
    name = r"--a_b 5% \input{x} $y$ #&~^ 猫"
    comparison.main([stored(tmp_path / "a", method=name), stored(tmp_path / "b")], out := tmp_path / "out", quick=True)
    assert r"-{}-a\_b 5\% \textbackslash{}input\{x\}" in (out / "results.tex").read_text("utf-8")
    assert (out / "gain-against-forgetting.pdf").read_bytes().startswith(b"%PDF")

    pdflatex = shutil.which("pdflatex") or pytest.skip("pdflatex is not installed")
    (out / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\input{results}\end{document}"
    )
    for file in ("results", "paper"):
        subprocess.run([pdflatex, "-halt-on-error", "-no-shell-escape", file], cwd=out, check=True, capture_output=True)


@given(st.lists(st.tuples(st.integers(0, 100), st.integers(0, 50)), min_size=2, max_size=5), st.integers(0, 100))
def test_a_curve_is_read_only_within_its_points_and_where_it_forgets_least(points, accuracy):
    curve = [
        {"after": after, "forgetting": lost, "near": None, "far": lost, "varied": "lr", "value": i}
        for i, (after, lost) in enumerate(points)
    ]
    place, (afters, losses) = tradeoff.at_accuracy(curve, accuracy), zip(*points)
    assert (place is not None) == (min(afters) <= accuracy <= max(afters))
    if place:
        assert min(losses) <= place["forgetting"] == place["far"] <= max(losses)
        assert all(place["forgetting"] <= lost for after, lost in points if after == accuracy)
