import os
import shutil
from functools import partial
from pathlib import Path
from random import Random

import pytest
from conftest import SMALL, TINY, adapter, argv, command, read, run, table

import data_gen
import policy
import records
import settings
import train
from engine import loading
from runner import folder, printing
from synth.scenes import scene
from terminal import UserError

MAIN_JOB = "--task jigsaw --n 960 --batch 8 --eval-n 30 --retention-n 160"


@pytest.fixture(scope="module")
def main_job(tmp_path_factory):
    out = tmp_path_factory.mktemp("main")
    return out, command("train.py", MAIN_JOB, "--out", out)


@pytest.mark.slow
def test_the_main_job_learns(main_job):
    tmp_path, done = main_job
    assert done.returncode == 0
    assert "miniature" in done.stdout.splitlines()[0]
    assert "\n- " in done.stdout and "\n+ " in done.stdout  # a repair
    assert "forgetting" in done.stdout
    assert "warn" not in done.stderr.lower()
    metrics = read(tmp_path / "metrics.json")
    assert metrics["tasks"]["jigsaw"]["before"] < 15 and metrics["tasks"]["jigsaw"]["after"] > 50
    assert metrics["yield"]["jigsaw"]["S"] > 80 and metrics["prior"]["forgetting"] < 8
    rollouts, targets = read(tmp_path / "rollouts.jsonl"), read(tmp_path / "targets.jsonl")
    assert [(t["id"], t["target"]) for t in targets] == [
        (r["id"], r["revision"] or r["draft"]) for r in rollouts if r["outcome"] != "dropped"
    ]
    assert all((tmp_path / name).exists() for name in [*targets[0]["images"], "report.html"])
    assert not (tmp_path / "work").exists()


@pytest.mark.slow
def test_redraft_forgets_less_than_sft(main_job, tmp_path):
    ours = read(main_job[0] / "metrics.json")["prior"]
    theirs = run(tmp_path, MAIN_JOB, "--method sft")["prior"]
    assert ours["forgetting"] + 3 < theirs["forgetting"] and 3 * ours["kl"] < theirs["kl"]


@pytest.mark.parametrize("method, n", [("opsd", 320), ("grpo", 480)])
@pytest.mark.slow
def test_an_on_policy_method_raises_accuracy_at_its_defaults(tmp_path, method, n):
    metrics = run(tmp_path, f"--task counting --method {method} --n {n} --eval-n 60")
    assert metrics["tasks"]["counting"]["gain_ci"][0] > 0 and not metrics["collapse"]


def test_methods_differ_only_in_what_they_train_on(runs):
    metrics = {out.name: read(out / "metrics.json") for out in runs.iterdir()}
    starts = {str((m["data_keys"], m["tasks"]["counting"]["before"], m["prior"]["before"])) for m in metrics.values()}
    assert len(starts) == 1
    assert len({adapter(out) for out in runs.iterdir()}) == 5
    assert all(row["target"] == row["reference"] for row in read(runs / "sft/targets.jsonl"))
    kept = [row["draft"] for row in read(runs / "redraft/rollouts.jsonl") if row["outcome"] == "kept"]
    assert kept and kept == [row["target"] for row in read(runs / "rs/targets.jsonl")]
    assert {"answer_reward", "format_reward", "groups_dropped"} < set(read(runs / "grpo/log.jsonl")[0])


def test_the_control_trains_on_the_answer_alone(tmp_path):
    for flags, form in (("--boxes", "\\boxed{%s}"), ("--no-boxes", "%s")):
        run(tmp_path / flags, "--task counting --n 4 --method answers", flags)
        assert all(row["target"] == form % row["answer"] for row in read(tmp_path / flags / "targets.jsonl"))


def test_the_flags_of_revising_reach_the_method(tmp_path, monkeypatch):
    monkeypatch.setattr("signs.copies", lambda *_: True)
    flags = "--task clock --n 4 --yield-only"
    lax, strict = (run(tmp_path / flag, flags, flag)["yield"]["clock"] for flag in ("--no-strict", "--strict"))
    assert lax["repaired"] == strict["dropped"]["copies the reference"] > 0 == strict["repaired"]

    monkeypatch.setattr("signs.tells", lambda *_, **__: True)
    ours, paper = (run(tmp_path / flag, flags, flag)["yield"]["clock"] for flag in ("--filters", "--no-filters"))
    assert (ours["repaired"], paper["repaired"]) == (0, lax["repaired"])


def test_a_run_counts_the_signs_and_shows_an_example_of_each(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("signs.tells", lambda *_, **__: True)
    found = run(tmp_path, "--task clock --n 4 --yield-only")["yield"]["clock"]
    count, first = found["repaired"], read(tmp_path / "rollouts.jsonl")[0]["revision"]
    assert found["flagged"] == {"telltale word": count} and count
    assert f'{count} with the sign "telltale word", such as: {first[:20]}' in capsys.readouterr().out
    assert f"telltale word&#34;, in {count} of" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "choose, count",
    [
        (lambda collect, examples: collect(examples)[:0] + collect(examples[len(examples) // 2 :]), 20),
        (lambda collect, examples: collect([example for example in examples for _ in range(3)]), 120),
        (lambda collect, examples: collect(examples, attempts=0) + collect(examples), 40),
    ],
    ids=["again on half", "each three times", "again with other arguments"],
)
def test_each_target_is_its_own_example_s(tmp_path, monkeypatch, choose, count):
    def collect(run, examples):
        return choose(partial(train.revised_targets, run), examples)

    monkeypatch.setitem(train.METHODS, "mine", train.METHODS["redraft"]._replace(collect=collect))
    run(tmp_path, TINY, "--task clock --n 40 --method mine")  # which holds each target against its verifier
    assert count - 3 <= len(read(tmp_path / "targets.jsonl")) <= count


def test_prior_questions_get_their_own_pixel_cap(tmp_path, monkeypatch):
    caps, real = {True: set(), False: set()}, policy.Policy._processed

    def processed(self, prompts, cap):
        caps["single word" in prompts[0].text].add(cap)
        return real(self, prompts, cap)

    monkeypatch.setattr(policy.Policy, "_processed", processed)
    run(tmp_path, "--task counting --n 4 --method sft --retention-pixels 3072")
    assert caps == {True: {3072}, False: {6144}}


def test_schedules(tmp_path):
    mixed = run(tmp_path / "mixed", "--task clock counting --method sft --epochs 2 --eval-every 3")
    assert [point["step"] for point in mixed["curve"]] == [0, 3, 6, 8]
    in_turn = run(tmp_path / "in-turn", "--task clock counting --method sft --sequential")
    assert [(p["step"], p["stage"], list(p["tasks"])) for p in in_turn["curve"][1:]] == [
        (2, "clock", ["clock", "counting"]),
        (4, "counting", ["clock", "counting"]),
    ]


def test_rounds_collect_from_the_model_as_trained(tmp_path, monkeypatch):
    drafters, real = [], policy.Policy.sample
    monkeypatch.setattr(
        policy.Policy,
        "sample",
        lambda self, prompts, label, **k: drafters.append((label, self.is_base())) or real(self, prompts, label, **k),
    )
    assert run(tmp_path, "--task counting --rounds 2")["yield"]["counting"]["prompts"] == 32
    assert [base for label, base in drafters if label == "draft"] == [True, False]
    assert len({row["id"] for row in read(tmp_path / "rollouts.jsonl")}) == 32


def test_continuing_and_measuring_only(runs, tmp_path):
    first = read(runs / "sft/metrics.json")
    only = run(tmp_path / "only", "--task counting --eval-only --adapter", runs / "sft")
    assert only["prior"]["before"] == first["prior"]["after"]
    assert only["prior"]["kl"] > 0
    assert not (tmp_path / "only/adapter").exists()
    assert read(tmp_path / "only/config.json")["lora"] == "all"  # the adapter's, not the default
    run(tmp_path / "more", "--task counting --method sft --adapter", runs / "sft")
    assert read(tmp_path / "more/log.jsonl")[0]["loss"] < read(runs / "sft/log.jsonl")[0]["loss"]


def test_the_yield_alone_under_the_concise_prompt(tmp_path):
    metrics = run(tmp_path, "--task clock --yield-only --prompts concise --attempts 2 --strict")
    assert metrics["yield"]["clock"]["r"] > 50 and "tasks" not in metrics and not (tmp_path / "adapter").exists()


def test_a_local_reviser_is_never_loaded_beside_the_learner(tmp_path, monkeypatch):
    policies, loaded, real = set(), [], policy.Policy._generate

    def generate(self, *args, **options):
        responses = real(self, *args, **options)
        policies.add(self)
        loaded.append(sum("model" in vars(p) for p in policies))
        return responses

    monkeypatch.setattr(policy.Policy, "_generate", generate)
    assert run(tmp_path, "--task clock --reviser mini --rounds 2 --no-cache")["yield"]["clock"]["r"] > 50
    assert len(policies) == 2 and set(loaded) == {1}


def test_a_folder_of_photos(tmp_path):
    folders = [tmp_path / "drawn"]
    folders[0].mkdir()
    for number in range(20):
        scene(Random(number), 120 + 10 * number).save(folders[0] / f"{number}.jpg")
    if "REDRAFT_TEST_DATA" in os.environ:
        folders.append(Path(os.environ["REDRAFT_TEST_DATA"]) / "samples/coco/images")
    for photos in folders:
        out = tmp_path / f"run-{photos.name}"
        assert run(out, "--task jigsaw --images", photos)["yield"]["jigsaw"]["repaired"] > 16
        assert len(read(out / "log.jsonl")) == 2


def test_a_run_without_targets_says_why_and_keeps_its_rollouts(tmp_path):
    with pytest.raises(UserError, match="(?s)cut off 32.*--max-new-tokens"):
        run(tmp_path, "--task clock --max-new-tokens 3")
    assert len(read(tmp_path / "rollouts.jsonl")) == 32


@pytest.mark.slow
def test_the_cache_is_keyed_by_content(tmp_path, monkeypatch):
    calls, real = [], policy.Policy._generate
    monkeypatch.setattr(
        policy.Policy,
        "_generate",
        lambda self, x, job: calls.append(job.label and self.is_base()) or real(self, x, job),
    )

    def base_calls(name, *flags):
        calls.clear()
        run(tmp_path / name, "--task clock --data", tmp_path / "set", *flags)
        return calls.count(True)

    data_gen.main(argv("--task clock --mini --n 16 --eval-n 2 --seed 5 --out", tmp_path / "set"))
    monkeypatch.setenv("REDRAFT_CACHE", str(tmp_path / "cache"))
    assert base_calls("first") == 4  # avg@8, retention, drafts, revisions
    assert base_calls("lr", "--lr 1e-4") == 0
    assert base_calls("bypass", "--lr 1e-4 --no-cache") == 4
    assert adapter(tmp_path / "bypass") == adapter(tmp_path / "lr")
    assert base_calls("prompt", "--prompts concise --yield-only") == 1
    assert base_calls("seed", "--seed 1 --yield-only") == base_calls("heat", "--temperature 0.5 --yield-only") == 2
    with monkeypatch.context() as patch:
        patch.setattr("engine.samples._SAMPLING_CODE", "after an edit to the sampler")
        assert base_calls("edit", "--yield-only") == 2
    a, b = (tmp_path / "set" / row["images"][0] for row in read(tmp_path / "set/train.jsonl")[:2])
    a.unlink()
    shutil.copyfile(b, a)
    assert base_calls("image", "--yield-only") == 2
    with pytest.raises(UserError, match="other data"):
        base_calls("first")


def test_a_changed_model_has_another_key(tmp_path):
    weights = shutil.copytree(settings.MINI, tmp_path / "model") / "model.safetensors"
    assert loading.locate(str(weights.parent))[1] == loading.locate("mini")[1]
    weights.write_bytes(weights.read_bytes()[:-2] + b"xx")
    assert loading.locate(str(weights.parent))[1] != loading.locate("mini")[1]


def test_a_changed_setting_starts_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    a, b, c = (
        train.main(argv(SMALL, "--task clock --yield-only", flags)) for flags in ("", "--save-every 5", "--strict")
    )
    assert a == b != c


@pytest.mark.slow
def test_tensorboard(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    run(tmp_path, "--task counting --method sft --log-with tensorboard")
    logged = EventAccumulator(str(tmp_path / "trackers/redraft")).Reload().Scalars("loss")
    assert [event.value for event in logged] == pytest.approx([row["loss"] for row in read(tmp_path / "log.jsonl")])


def test_defaults_and_presets():
    def settled(flags):
        return folder.settings_of(settings.parse(argv("--task clock --model", settings.QWEN, flags)), train.METHODS)

    def parse(flags):
        s = settled(flags)
        return s.prompts_for("clock"), s.prompts_for("counting"), s.batch, s.rank, s.lr, s.lora, s.teacher

    assert parse("") == (4000, 2000, 16, 16, 2e-4, "all", "base")
    assert parse("--method opsd --preset paper")[-1] == parse("--method opsd --teacher current")[-1] == "current"
    assert parse("--preset paper")[:3] == (10000, 2000, 32)
    assert parse("--preset paper --batch 16 --n 5")[:3] == (5, 5, 16)
    paper, opsd, sft = (settled(f"--preset paper --method {method}") for method in ("redraft", "opsd", "sft"))
    assert (paper.filters, paper.epochs, opsd.epochs, sft.epochs) == (False, 2, 2, 1)
    assert parse("--method grpo")[2:5] == (32, 16, 4e-5)
    assert parse(f"--model {os.path.relpath(settings.MINI)}") == parse("--model mini") != parse("")


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--task sudoku", "clock, counting, jigsaw"),
        ("--task clock --method dpo", "one of redraft, rs, sft"),
        ("--task clock --n 0", "--n must be at least 1"),
        ("--task clock --n 1000000000", "at most 1,000,000"),
        ("--task clock --lr nan", "--lr must be"),
        ("--task custom", "--data"),
        ("--task clock --data nowhere.csv", "does not exist"),
        ("--task jigsaw --images train.py", "not a folder"),
        ("--task clock --model ./nowhere", "no folder"),
        ("--task clock --adapter tests", "no adapter_model.safetensors"),
        ("--task clock --method sft --rounds 2", "--rounds"),
        ("--task clock --method opsd --prompts concise", "opsd does not"),
        ("--task clock --group 4", "--group does nothing under --method redraft"),
        ("--task clock --method sft --teacher current", "--teacher does nothing"),
        ("--task clock --method sft --prompts guided", "--prompts does nothing"),
        ("--task clock --method answers --filters", "--filters does nothing"),
        ("--task clock --prompts tests/data", "no templates"),
        ("--task clock --reviser http://me:secret@127.0.0.1/v1", "OPENAI_API_KEY"),
    ],
)
def test_mistakes_are_named_before_the_model_loads(flags, message, tmp_path, monkeypatch):
    monkeypatch.setattr(policy.Policy, "model", property(lambda self: pytest.fail("loaded")))
    with pytest.raises(UserError, match=message):
        run(tmp_path, flags)
    assert not (tmp_path / "config.json").exists()  # so the corrected command is not refused


def test_help_and_mistakes_need_no_torch():
    helped, wrong = command("-X importtime train.py --help"), command("train.py --task sudoku")
    assert "--method" in helped.stdout and " torch\n" not in helped.stderr and " tyro\n" in helped.stderr
    assert "passes over the targets" in helped.stdout
    assert wrong.returncode == 1 and len(wrong.stderr.splitlines()) == 1


@pytest.mark.parametrize(
    "family, width, small", [("idefics3", 960, True), ("idefics3", 4096, False), ("smolvlm", 2048, False)]
)
def test_a_model_s_config_decides_its_defaults_as_a_folder_and_by_its_id(tmp_path, monkeypatch, family, width, small):
    records.write_json(tmp_path / "config.json", {"model_type": family, "text_config": {"hidden_size": width}})
    monkeypatch.setattr("huggingface_hub.snapshot_download", lambda *_, **__: tmp_path)
    for model in (str(tmp_path), "someone/SmolVLM-tuned", "someone/other"):
        assert settings.defaults_for(model).prompts == ("conversation" if small else "detailed")


@pytest.mark.parametrize("task", ["jigsaw", "counting"])
def test_smolvlm_is_said_to_be_too_small_for_jigsaw(task, capsys):
    printing.show_model(settings.Settings(task=(task,), model=settings.SMOL), {})
    assert ("too small for jigsaw" in capsys.readouterr().out) == (task == "jigsaw")


def test_the_miniature_gets_one_thread_unless_the_user_says_otherwise(monkeypatch):
    asked = []
    monkeypatch.setattr("torch.set_num_threads", asked.append)
    loading.this_hardware(settings.Settings(model="mini"))
    monkeypatch.delenv("OMP_NUM_THREADS")
    loading.this_hardware(settings.Settings(model="mini"))
    assert asked == [1]


def test_an_escape_in_a_file_s_name_reaches_neither_the_terminal_nor_a_table(cli, tmp_path):
    source = table(tmp_path / "\x1b[31m.csv", [{"image": i, "question": "How many?", "answer": i} for i in range(6)])
    out = tmp_path / "\x1b]0;run"
    said = cli("train.py", TINY, "--task counting --method sft --data", source, "--out", out)
    said += cli("-m analysis --quick", out, "--out", tmp_path / "compared")
    texts = [(tmp_path / "compared" / name).read_text("utf-8") for name in ("results.csv", "results.md", "index.html")]
    assert "\x1b" not in "".join([said, *texts])
