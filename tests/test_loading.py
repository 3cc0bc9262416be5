"""What is refused before a run begins, and what is said when the card is full or unseen."""

import json
import os
import runpy
import shutil
from fnmatch import fnmatch

import huggingface_hub
import peft
import pytest
import safetensors.torch
import torch
from conftest import ROOT, argv, load, read, run
from huggingface_hub.utils import are_progress_bars_disabled
from pretend_gpu import pretend_gpu

import data_gen
import settings
from engine import loading, memory
from objectives import Trainer
from policy import Policy, outside_model
from runner import printing
from settings import MINI, QWEN, Settings
from terminal import UserError

GIB = 2**30

# Weights that are not all there


def renamed(weights, name):
    weights[name.replace(".weight", ".kernel")] = weights.pop(name)


def shortened(weights, name):
    weights[name] = weights[name][:-2].clone()


@pytest.mark.parametrize("quantize", ["none", "nf4"])
@pytest.mark.parametrize("damage", [dict.pop, renamed, shortened])
@pytest.mark.parametrize("name", ["layers.1.mlp.up_proj.weight", "visual.blocks.0.attn.qkv.weight"])
def test_a_weight_that_is_missing_misnamed_or_misshapen_is_named(tmp_path, name, damage, quantize):
    folder = shutil.copytree(MINI, tmp_path / "model")
    weights = safetensors.torch.load_file(MINI / "model.safetensors")
    damage(weights, next(key for key in weights if key.endswith(name)))
    safetensors.torch.save_file(weights, folder / "model.safetensors")
    with pytest.raises(UserError, match=rf"lacks the weight \S+{name}, or has it under another name or shape"):
        load(folder, quantize=quantize)


# Other files that are not as they should be


def edit(path, **changes):
    path.write_text(json.dumps(read(path) | changes))


@pytest.mark.parametrize(
    "damage, cause",
    [
        (lambda folder: (folder / "tokenizer.json").unlink(), "tokenizer.json|processor"),
        (lambda folder: (folder / "chat_template.jinja").write_text("{% for turn in"), "chat template"),
        (lambda folder: (folder / "chat_template.jinja").write_text("{{ messages[0].role }}"), "chat template"),
        (lambda folder: edit(folder / "config.json", model_type="gemma3"), "its model_type is gemma3"),
        (lambda folder: (folder / "adapter_config.json").write_text("{}"), "an adapter beside its weights"),
    ],
    ids=["no tokenizer", "torn template", "no place for a picture", "other family", "adapter beside"],
)
def test_a_damaged_model_folder_is_refused_with_the_cause(tmp_path, damage, cause):
    damage(folder := shutil.copytree(MINI, tmp_path / "model"))
    with pytest.raises(UserError, match=cause):
        run(tmp_path / "out", "--task counting --model", folder)


@pytest.mark.parametrize(
    "config, cause",
    [
        (peft.LoraConfig(target_modules=["qkv"], init_lora_weights="pissa"), "changes the model's own weights"),
        (peft.LoraConfig(target_modules=["qkv"], bias="all"), "changes the model's own weights"),
        (peft.IA3Config(target_modules=["k_proj"], feedforward_modules=[]), "Only LoRA"),
    ],
    ids=["PiSSA", "bias", "IA3"],
)
def test_an_adapter_that_hides_the_base_is_refused_and_leaves_nothing_shared(tmp_path, monkeypatch, config, cause):
    monkeypatch.setenv("REDRAFT_CACHE", str(tmp_path / "cache"))
    peft.get_peft_model(load("mini", rank=0).model, config).save_pretrained(tmp_path / "adapter")
    with pytest.raises(UserError, match=cause):
        run(tmp_path / "out", "--task counting --eval-only --feature-gib 1 --adapter", tmp_path / "adapter")
    assert not [*tmp_path.glob("cache/features/*"), *tmp_path.glob("cache/samples/*")]


def test_a_truncated_adapter_is_refused_and_one_that_names_another_base_is_reported(runs, tmp_path, capsys):
    torn = shutil.copytree(runs / "sft", tmp_path / "torn")
    os.truncate(torn / "adapter/adapter_model.safetensors", 5000)
    with pytest.raises(UserError, match="is damaged"):
        run(tmp_path / "a", "--task counting --adapter", torn)

    foreign = shutil.copytree(runs / "sft/adapter", tmp_path / "foreign")
    edit(foreign / "adapter_config.json", base_model_name_or_path="someone/other")
    run(tmp_path / "b", "--task counting --eval-only --adapter", foreign)
    assert "someone/other" in capsys.readouterr().out and "someone/other" in (tmp_path / "b/report.html").read_text()


# Models that cannot be trained

WRONG = {
    "someone/vl-bnb-4bit": ({"quantization_config": {"quant_method": "bitsandbytes"}}, "already quantized"),
    "someone/vl-awq": ({"text_config": {"quantization_config": {"quant_method": "awq"}}}, "already quantized"),
    "someone/text": ({"model_type": "llama"}, "not an image-and-text chat model"),
    "someone/remote": ({"model_type": "new", "auto_map": {"AutoModel": "new.Model"}}, "needs code of its own"),
}
RIGHT = "someone/vl"


@pytest.fixture
def fetched(tmp_path, monkeypatch):
    """A hub whose every model is the miniature, under a config of its own. Gives the names of the files asked for."""
    names = []

    def download(model, allow_patterns, revision):
        folder = tmp_path / "hub" / model
        folder.mkdir(parents=True, exist_ok=True)
        for path in MINI.iterdir():
            if any(fnmatch(path.name, pattern) for pattern in allow_patterns):
                shutil.copy(path, folder)
                names.append(path.name)
        changes = WRONG[model][0] if model in WRONG else {}
        (folder / "config.json").write_text(json.dumps(read(MINI / "config.json") | changes))
        return str(folder)

    monkeypatch.setattr("huggingface_hub.snapshot_download", download)
    return names


@pytest.mark.parametrize("flag", ["--model", "--reviser", "--expert"])
@pytest.mark.parametrize("model", WRONG)
def test_a_wrong_model_is_refused_from_its_config_alone(fetched, tmp_path, monkeypatch, capsys, model, flag):
    monkeypatch.setattr(Policy, "sample", lambda *_, **__: pytest.fail("drafting began"))
    with pytest.raises(UserError, match=f"{model} .*{WRONG[model][1]}") as refusal:
        if flag == "--expert":
            data_gen.main(argv("--task counting --n 1 --eval-n 1 --expert", model, "--out", tmp_path / "out"))
        else:
            run(tmp_path / "out", "--task counting --model", RIGHT, flag, model)

    said = capsys.readouterr().out + str(refusal.value)
    assert len(said.splitlines()) <= 3 and "Model: the miniature" not in said
    assert set(fetched) == {"config.json"} and not (tmp_path / "out" / "config.json").exists()


def test_a_right_model_is_fetched_after_its_config(fetched):
    assert load(RIGHT).adapter()
    assert fetched[0] == "config.json" and "model.safetensors" in fetched


def test_only_the_weights_get_a_progress_bar(fetched, monkeypatch):
    shown, real = [], huggingface_hub.snapshot_download

    def download(*args, **options):
        shown.append(not are_progress_bars_disabled())
        return real(*args, **options)

    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    loading.locate(RIGHT)
    loading.check_model(RIGHT)
    assert shown == [False, True, False]


# A full card


def test_the_process_is_held_to_the_memory_that_is_free():
    with pretend_gpu(memory=8 * GIB) as card:
        card.taken = 2 * GIB
        load("mini")
        assert 5.5 * GIB < card.fraction * card.memory < 6 * GIB

        # The other program ends.
        card.taken = 0
        memory.free_bytes("cuda")
        assert 7.5 * GIB < card.fraction * card.memory < 8 * GIB


@pytest.mark.parametrize(
    "system, release, given, expected",
    [
        ("Linux", "6.8.0-generic", {}, "expandable_segments:True"),
        ("Linux", "6.8.0-generic", {"PYTORCH_CUDA_ALLOC_CONF": "max_split_size_mb:64"}, "max_split_size_mb:64"),
        ("Linux", "6.8.0-generic", {"PYTORCH_ALLOC_CONF": "max_split_size_mb:64"}, None),
        ("Linux", "5.15.167.4-microsoft-standard-WSL2", {}, None),
        ("Windows", "11", {}, None),
    ],
)
def test_segments_expand_where_they_can_and_the_users_choice_stands(monkeypatch, system, release, given, expected):
    monkeypatch.setattr("platform.system", lambda: system)
    monkeypatch.setattr("platform.release", lambda: release)
    monkeypatch.setattr("os.environ", dict(given))
    runpy.run_path(ROOT / "engine/loading.py")
    assert os.environ.get("PYTORCH_CUDA_ALLOC_CONF") == expected


@pytest.mark.parametrize("room, problem", [(0, "cannot use this GPU"), (10**5, "does not fit in the free memory")])
def test_a_card_with_no_room_for_the_weights_gives_the_remedy(room, problem):
    with pretend_gpu() as card, pytest.raises(UserError, match=f"(?s){problem}.*Close other programs"):
        card.taken = card.memory - room
        load("mini")


def test_running_out_while_quantizing_gives_the_remedy(monkeypatch):
    def quantize(*args, **options):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    monkeypatch.setattr("bitsandbytes.functional.quantize_4bit", quantize)
    with pretend_gpu(), pytest.raises(UserError, match="could not be quantized.*Close other programs"):
        load("mini")


def test_the_optimisers_state_is_made_at_once_or_the_remedy_is_given():
    with pretend_gpu() as card:
        policy = load("mini")
        before = {name: weight.clone() for name, weight in policy.adapter().items()}
        size = sum(weight.nbytes for weight in before.values())

        # AdamW keeps two numbers for each weight, and making them moves nothing.
        used = card.used
        trainer = Trainer(policy)
        assert card.used - used == pytest.approx(2 * size, rel=0.01)
        assert all(weight.equal(before[name]) for name, weight in trainer.policy.adapter().items())

        # There is room for the gradients, and for half of the state.
        card.taken = card.memory - card.used - 2 * size
        with pytest.raises(UserError, match=r"the optimiser's state does not fit.*These help: .*--rank"):
            Trainer(policy)


# A card that PyTorch does not see


@pytest.fixture
def unseen_card(monkeypatch):
    """The machine has NVIDIA's tools, and a PyTorch that was built for CUDA 13."""
    monkeypatch.setattr("shutil.which", {"nvidia-smi": "/usr/bin/nvidia-smi"}.get)
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    monkeypatch.setattr("torch.version.cuda", "13.0")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")


@pytest.mark.parametrize(
    "build, visible, cause",
    [
        ("13.0", "0", "built for CUDA 13.0, which needs driver 580"),
        ("12.6", "0", "built for CUDA 12.6, which needs driver 525"),
        (None, "0", "built without CUDA"),
        ("13.0", "", "CUDA_VISIBLE_DEVICES hides it"),
    ],
)
def test_the_cause_is_repeated_to_whoever_asks_for_qwen_or_cuda(
    unseen_card, monkeypatch, capsys, build, visible, cause
):
    monkeypatch.setattr("torch.version.cuda", build)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    for flags in ("", f"--model {QWEN}"):
        flags = settings.parse(argv("--task counting", flags))
        printing.show_model(settings.settled(flags), flags)
        assert cause in capsys.readouterr().out
    with pytest.raises(UserError, match=cause):
        load("mini", device="cuda")


def test_a_large_reviser_of_the_miniature_gets_the_warning_too(unseen_card, fetched, tmp_path, capsys):
    outside_model(Settings(model="mini", reviser=str(RIGHT)))
    assert f"{RIGHT} will write on the CPU. This PyTorch was built for CUDA 13.0" in capsys.readouterr().out


def test_whoever_chose_the_cpu_or_has_no_card_is_not_warned(unseen_card, monkeypatch, capsys):
    printing.show_model(settings.defaults_for("mini"), {"model": "mini"})
    printing.show_model(Settings(model=QWEN), {"model": QWEN, "device": "cpu"})
    monkeypatch.setattr("shutil.which", lambda name: None)
    printing.show_model(Settings(model=QWEN), {"model": QWEN})
    assert "Warning" not in capsys.readouterr().out


def test_a_cuda_gpu_gets_qwen_unless_the_flags_say_otherwise():
    with pretend_gpu((8, 6)):
        chosen = [
            settings.settled(settings.parse(argv("--task jigsaw", flags))).model
            for flags in ("", "--device cpu", "--model mini")
        ]
    assert chosen == [QWEN, "mini", "mini"]
