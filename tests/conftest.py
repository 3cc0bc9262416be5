import csv
import gc
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from random import Random

os.environ.setdefault("REDRAFT_WAS_OFFLINE", os.environ.get("HF_HUB_OFFLINE", "0"))
os.environ.setdefault("REDRAFT_CARDS", os.environ.get("CUDA_VISIBLE_DEVICES", "0"))  # for the tests marked gpu
os.environ.update(HF_HUB_OFFLINE="1", CUDA_VISIBLE_DEVICES="", OMP_NUM_THREADS="1")

import hypothesis
import pytest

ROOT = Path(__file__).parents[1]
SMALL = "--model mini --n 32 --eval-n 4 --retention-n 16"
TINY = "--model mini --n 8 --eval-n 2 --retention-n 8"
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
hypothesis.settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or every collection would walk through all that the libraries hold


def pytest_unconfigure():
    gc.unfreeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Whatever needs SmolVLM's weights is slow, and downloads them."""
    for item in items:
        if "smol" in getattr(item, "fixturenames", ()) or item.name.endswith("[smol]"):
            item.add_marker("slow")


def argv(*parts):
    """Strings are split into words; paths, and the items of a list, stay whole."""
    split = (part.split() if isinstance(part, str) else part if isinstance(part, list) else [part] for part in parts)
    return [str(word) for words in split for word in words]


def command(*parts, cwd=ROOT, **env):
    words = [sys.executable, *argv(*parts)]
    return subprocess.run(words, cwd=cwd, env=os.environ | env, capture_output=True, text=True)


def verify(task, response, answer, question=""):
    from tasks import Example

    return Example("", task, (), question, answer).accepts(response)


def run(out, *flags):
    """A small run on the miniature, through the command line's parser. Later flags win. Returns the metrics."""
    import train

    out = train.main(argv(SMALL, *flags, "--out", out))
    assert not wrong_targets(out)
    return read(out / "metrics.json")


def wrong_targets(out):
    """The rows of a run's targets that their own example's verifier rejects. References without a box are not judged."""
    import records

    config = records.read_config(out)
    rows = [row for row in records.read_rows(out / "targets.jsonl") if row["target"] != row["reference"]]
    return [
        row for row in rows if not replace(records.from_row(row, out), boxes=config["boxes"]).accepts(row["target"])
    ]


def read(path):
    text = path.read_text("utf-8")
    return [json.loads(line) for line in text.splitlines()] if path.suffix == ".jsonl" else json.loads(text)


def found(path, task="custom", **settings):
    """The usable examples of a source, in its order."""
    import records
    from settings import Settings
    from sources import examples, image_cells

    source = examples.Source(path, task, Settings((task,), **settings), image_cells.Links(records.shared_cache(), {}))
    return [example for example, _ in examples.usable(source, examples.read(source), 999)]


def adapter(out):
    return (out / "adapter" / "adapter_model.safetensors").read_bytes()


@pytest.fixture(scope="session", autouse=True)
def caches(tmp_path_factory):
    os.environ["REDRAFT_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["HF_DATASETS_CACHE"] = str(tmp_path_factory.mktemp("datasets"))


@pytest.fixture(scope="session")
def hub_cache(tmp_path_factory):
    return tmp_path_factory.mktemp("hub")


@pytest.fixture(scope="session")
def cli(tmp_path_factory, hub_cache):
    """Runs a command line in a process of its own, and returns what it printed. It must end as `fails` says."""
    if not hasattr(os, "fork"):
        pytest.skip("these commands run in forked processes")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    warm = subprocess.Popen(
        [sys.executable, ROOT / "tests/warm.py"], env=os.environ | {"HF_HUB_CACHE": str(hub_cache)}, **pipes
    )

    def cli(*parts, cwd=ROOT, fails=False, die_at=None, **env):
        log = tmp_path_factory.mktemp("log") / "log"
        print(json.dumps([argv(*parts), str(cwd), str(log), env, die_at]), file=warm.stdin, flush=True)
        code, said = int(warm.stdout.readline()), log.read_text("utf-8")
        assert code == (9 if die_at else 1 if fails else 0) and "Traceback" not in said, said
        return said

    with warm:
        yield cli


@pytest.fixture
def brief_replies(monkeypatch):
    """For runs whose open replies nobody reads. Random weights never end one, and NF4 is slow on a CPU."""
    monkeypatch.setattr("measure.OPEN_TOKENS", 4)


@pytest.fixture
def checkout(tmp_path):
    """A copy of the project, to edit."""
    return shutil.copytree(ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "tests", "runs", "docs"))


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def table(path, rows):
    """A CSV file. A number in the column `image` stands for a picture of noise, which is drawn beside it."""
    from PIL import Image

    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(rows[0])
        for row in rows:
            name = f"{row['image']}.png"
            Image.frombytes("RGB", (32, 32), Random(row["image"]).randbytes(3072)).save(path.parent / name)
            writer.writerow((row | {"image": name}).values())
    return path


@pytest.fixture(scope="session")
def shared():
    if "REDRAFT_TEST_DATA" not in os.environ:
        pytest.skip("REDRAFT_TEST_DATA is unset: it names a folder with Qwen's config files and sample photos")
    return Path(os.environ["REDRAFT_TEST_DATA"])


@pytest.fixture(scope="session")
def qwen_files(tmp_path_factory):
    """Qwen's published config and tokenizer where REDRAFT_TEST_DATA is set, and elsewhere the ones that we make."""
    from made_qwen import make

    if "REDRAFT_TEST_DATA" in os.environ:
        return Path(os.environ["REDRAFT_TEST_DATA"]) / "qwen2.5-vl-3b"
    return make(tmp_path_factory.mktemp("qwen") / "files")


@pytest.fixture(scope="session")
def qwen(qwen_files, tmp_path_factory):
    """A shrunken stand-in, with weights large enough for positions to matter."""
    from bench.standin import standin

    return standin(qwen_files, tmp_path_factory.mktemp("qwen") / "model", "tiny", initializer_range=0.2)


@pytest.fixture(scope="session")
def smol():
    """SmolVLM-256M's real weights. A process of its own downloads them, so that the tests themselves stay offline."""
    script = "import settings; from engine import loading; print(loading.locate(settings.SMOL)[0])"
    online = os.environ | {"HF_HUB_OFFLINE": os.environ["REDRAFT_WAS_OFFLINE"]}
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=online, capture_output=True, text=True)
    if done.returncode:
        stop = pytest.fail if os.environ.get("REDRAFT_REAL_WEIGHTS") else pytest.skip
        stop(f"SmolVLM cannot be downloaded: {done.stderr.splitlines()[-1]}")
    return Path(done.stdout.splitlines()[-1])


@pytest.fixture(scope="session")
def runs(tmp_path_factory):
    """One small finished run of each method."""
    folder = tmp_path_factory.mktemp("runs")
    for method in ("redraft", "sft", "rs", "opsd", "grpo"):
        run(folder / method, "--task counting --lora all --method", method)
    return folder


def examples(count=3):
    """Prompts of unequal lengths, with one image or four."""
    from synth import Slot, clock, counting, jigsaw, scenes
    from tasks import Example

    rng = Random(0)
    return [
        Example("", "clock", *clock.problem(rng, "03:30:38", 64)),
        Example("", "jigsaw", *jigsaw.puzzle(rng, scenes.scene(rng, 96), 96, plain=True)),
        Example("", "counting", *counting.draw(rng, Slot(84, coarse=True, plain=True))),
        Example("", "counting", *counting.draw(rng, Slot(56, coarse=True, plain=True))),
    ][:count]


def load(model, trained=True, **settings):
    """A policy in float32, whose adapter is not zero."""
    import torch

    from policy import Policy
    from settings import Settings

    usual = {"model": str(model), "dtype": "float32", "rank": 4, "max_new_tokens": 6, "prompts": "guided"}
    policy = Policy(Settings(**usual | settings))
    for name, weight in policy.adapter().items():
        if trained and "lora_B" in name:
            torch.nn.init.normal_(weight, std=0.05)
    return policy


def backward(policy, loss, batch, anchors=()):
    """Leave the loss's gradient on the adapter. Returns the loss, and the step with its samples and figures."""
    from engine.step import Step
    from objectives import Trainer

    trainer = Trainer(policy, loss=loss, anchors=anchors)
    step = Step(policy, number=1)
    return step.until_finite(lambda scale: trainer.backward(batch, step, scale), trainer.scale)[0], step


def plain_batch(policy, prompts, copies, temperature, max_new_tokens=0):
    """One response to `prompts[i]` for each i in `copies`, from a batch that is never refilled."""
    from engine.batch import prefill

    batch = prefill(policy, prompts)
    batch.select(copies)
    tokens = policy._decode(batch, temperature, max_new_tokens or policy.settings.max_new_tokens)
    return [policy._response(row) for row in tokens.tolist()]


def snapshot(given):
    """A snapshot that has only what is given."""
    return {"cut": [], "open": [], "open_kl": [], "task_kl": dict.fromkeys(given["tasks"], [])} | given


def gradient(policy):
    import torch

    return torch.cat([weight.grad.flatten() for weight in policy.adapter().values()])


def plain_logits(policy, prompt, ids):
    """The logits that predict `ids`, by the library's own way from one unpadded prompt: (tokens, vocabulary)."""
    import torch

    text = policy.processor.apply_chat_template(prompt.messages(), add_generation_prompt=True)
    inputs = policy.processor(text=[text], images=list(prompt.images) or None, return_tensors="pt")
    tail = torch.tensor([list(ids)])
    for key, more in {"input_ids": tail, "attention_mask": tail * 0 + 1, "mm_token_type_ids": tail * 0}.items():
        inputs[key] = torch.cat([inputs[key], more], 1)
    return policy.model(**inputs, use_cache=False, logits_to_keep=len(ids) + 1).logits[0, :-1]
