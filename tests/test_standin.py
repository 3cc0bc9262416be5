"""The files that stand-ins are built from: ours agree with Qwen's, and the benchmark finds one or the other."""

from fnmatch import fnmatch
from random import Random

import numpy as np
import pytest
import transformers
from conftest import examples, read
from made_qwen import make

from bench.standin import qwen_files
from synth import Slot, jigsaw
from tasks import Example
from terminal import UserError

CHATS = [
    *(example.prompt.messages() for example in examples()),
    [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Hi"}],
    [{"role": "user", "content": "Hi\n"}, {"role": "assistant", "content": [{"type": "text", "text": " Hello"}]}],
    [{"role": "user", "content": [{"type": "text", "text": "lost", "image": None}, {"image_url": {"url": "x"}}]}],
]


def test_our_files_agree_with_qwens(shared, tmp_path):
    folders = make(tmp_path / "made"), shared / "qwen2.5-vl-3b"

    # Every fact that we state is Qwen's.
    for name in ("config.json", "generation_config.json", "preprocessor_config.json"):
        stated, published = (read(folder / name) for folder in folders)
        assert stated.pop("vision_config", {}).items() <= published.get("vision_config", {}).items()
        assert stated.items() <= published.items()

    # So is what we leave to transformers.
    ours, theirs = map(transformers.AutoConfig.from_pretrained, folders)
    tower = "depth intermediate_size num_heads fullatt_block_indexes window_size patch_size temporal_patch_size spatial_merge_size"
    for fact in tower.split():
        assert np.array_equal(getattr(ours.vision_config, fact), getattr(theirs.vision_config, fact)), fact
    for fact in ("vision_start_token_id", "vision_end_token_id", "image_token_id", "video_token_id"):
        assert getattr(ours, fact) == getattr(theirs, fact), fact
    for fact in ("bos_token_id", "eos_token_id"):
        assert getattr(ours.text_config, fact) == getattr(theirs.text_config, fact), fact
    ours, theirs = map(transformers.AutoProcessor.from_pretrained, folders)
    mine, real = (processor.image_processor(list(examples()[1].images)) for processor in (ours, theirs))
    assert np.array_equal(mine["pixel_values"], real["pixel_values"])

    # The markers, and the text that a chat becomes.
    assert ours.tokenizer.added_tokens_decoder == theirs.tokenizer.added_tokens_decoder
    for fact in ("eos_token_id", "pad_token_id", "padding_side"):
        assert getattr(ours.tokenizer, fact) == getattr(theirs.tokenizer, fact)
    assert len(ours.tokenizer) == len(theirs.tokenizer)
    for opening in (True, False):
        mine, real = (p.apply_chat_template(CHATS, add_generation_prompt=opening) for p in (ours, theirs))
        assert mine == real

    # The number of tokens in what the benchmarks feed a model.
    example = Example("", "jigsaw", *jigsaw.draw(Random(100), Slot(480)))
    for prompts in ("guided", "detailed"):
        text = example.revision_prompt(example.reference, prompts).text
        assert len(ours.tokenizer.encode(text)) == pytest.approx(len(theirs.tokenizer.encode(text)), rel=0.05)


def test_the_hub_is_asked_for_the_config_and_tokenizer_and_no_weights(tmp_path, monkeypatch):
    def download(repository, allow_patterns):
        for name in ("config.json", "tokenizer.json", "model-00001-of-00002.safetensors", "pytorch_model.bin"):
            if any(fnmatch(name, pattern) for pattern in allow_patterns):
                (tmp_path / name).touch()
        return str(tmp_path)

    monkeypatch.setattr("huggingface_hub.snapshot_download", download)
    found = qwen_files(None)
    assert {path.name for path in found.iterdir()} == {"config.json", "tokenizer.json"}


def test_without_a_hub_the_user_is_told_of_the_flag(monkeypatch):
    def download(*args, **options):
        raise ConnectionError

    monkeypatch.setattr("huggingface_hub.snapshot_download", download)
    with pytest.raises(UserError, match="--qwen"):
        qwen_files(None)


def test_a_wrong_folder_is_refused(tmp_path):
    with pytest.raises(UserError, match="no config.json"):
        qwen_files(tmp_path)
