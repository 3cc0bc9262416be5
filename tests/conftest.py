import json
import os
import subprocess
import sys
from pathlib import Path

os.environ.setdefault("REDRAFT_WAS_OFFLINE", os.environ.get("HF_HUB_OFFLINE", "0"))
os.environ.update(HF_HUB_OFFLINE="1", CUDA_VISIBLE_DEVICES="", OMP_NUM_THREADS="1")

import hypothesis
import pytest

ROOT = Path(__file__).parents[1]
SMALL = "--model mini --n 32 --eval-n 4 --retention-n 16"
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
hypothesis.settings.load_profile("seeded")


def argv(*parts):
    """Strings are split into words; paths stay whole."""
    return [word for part in parts for word in (part.split() if isinstance(part, str) else [str(part)])]


def command(*parts, cwd=ROOT):
    return subprocess.run([sys.executable, *argv(*parts)], cwd=cwd, capture_output=True, text=True)


def run(out, *flags):
    """A small run on the miniature, through the command line's parser. Later flags win. Returns the metrics."""
    import train

    return read(train.main(argv(SMALL, *flags, "--out", out)) / "metrics.json")


def read(path):
    text = path.read_text("utf-8")
    return [json.loads(line) for line in text.splitlines()] if path.suffix == ".jsonl" else json.loads(text)


def adapter(out):
    return (out / "adapter" / "adapter_model.safetensors").read_bytes()


@pytest.fixture(scope="session", autouse=True)
def caches(tmp_path_factory):
    os.environ["REDRAFT_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["HF_DATASETS_CACHE"] = str(tmp_path_factory.mktemp("datasets"))


@pytest.fixture(scope="session")
def shared():
    if "REDRAFT_TEST_DATA" not in os.environ:
        pytest.skip("REDRAFT_TEST_DATA is unset: it names a folder with Qwen's config files and sample photos")
    return Path(os.environ["REDRAFT_TEST_DATA"])


@pytest.fixture(scope="session")
def qwen_files(tmp_path_factory):
    """Qwen's published config and tokenizer where REDRAFT_TEST_DATA is set, and elsewhere the ones that we make."""
    from bench.qwen_files import make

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
    script = "import loading, settings; print(loading.locate(settings.SMOL)[0])"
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
    from random import Random

    from synth import clock, counting, jigsaw, scenes

    rng = Random(0)
    return [
        clock.example(rng, "03:30:38", 64),
        jigsaw.example(rng, scenes.scene(rng, 96), 96),
        counting.example(rng, 84, coarse=True),
        counting.example(rng, 56, coarse=True),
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


def backward(policy, loss, batch):
    """Leave the loss's gradient on the adapter. Returns the loss, and the step with its samples and figures."""
    from objectives import Trainer

    trainer = Trainer(policy)
    step = trainer.next_step()
    return trainer.backward(loss, batch, step), step


def gradient(policy):
    import torch

    return torch.cat([weight.grad.flatten() for weight in policy.adapter().values()])


def plain_logits(policy, prompt, ids):
    """The logits that predict `ids`, by the library's own way from one unpadded prompt: (tokens, vocabulary)."""
    import torch

    text = policy.processor.apply_chat_template(prompt.messages(), add_generation_prompt=True)
    inputs = policy.processor(text=[text], images=list(prompt.images), return_tensors="pt")
    tail = torch.tensor([list(ids)])
    for key, more in {"input_ids": tail, "attention_mask": tail * 0 + 1, "mm_token_type_ids": tail * 0}.items():
        inputs[key] = torch.cat([inputs[key], more], 1)
    return policy.model(**inputs, use_cache=False, logits_to_keep=len(ids) + 1).logits[0, :-1]
