"""One path for every family, against plain transformers in float32: SmolVLM on its real weights, the others on stand-ins."""

import shutil
from dataclasses import replace

import families
import peft
import pytest
import torch
import transformers
from conftest import examples, load, plain_batch, run
from PIL import Image
from pretend_gpu import pretend_gpu

from analysis import weights
from engine import batch, loading
from extras import ask, export
from objectives import surprise
from settings import MINI, SMOL, Settings, defaults_for
from terminal import UserError
from wording.chat import Conversation, Prompt

pytestmark = pytest.mark.slow

STAND_INS = ["qwen3_vl", "qwen3_5", "gemma3", "gemma4"]
CAP = 128 * 128  # pixels
A, B = examples()[2].images[0], examples()[0].images[0]
PROMPTS = [
    Prompt((A,), "What is in this picture?"),
    Prompt((), "What is the capital of France?"),
    Prompt((B, A), "Which of these is a clock? Look closely, and then say why."),
    Conversation((B,), "Try again.", ("What time is it?", "It is noon.")),
]


@pytest.fixture(scope="module")
def folders(request, tmp_path_factory):
    made = {}

    def folder(family):
        if family == "smol":
            return request.getfixturevalue("smol")
        if family not in made:
            published = request.getfixturevalue("shared") / "families"
            made[family] = families.make(family, published, tmp_path_factory.mktemp("family") / family)
        return made[family]

    return folder


def plain_inputs(processor, prompt, reply=None):
    """As the model cards do it, with the pictures sized as in our runs."""
    messages, images = prompt.messages(), iter(prompt.images)
    for item in messages[0]["content"]:
        if item["type"] == "image":
            item["image"] = next(images)
    if reply:
        messages.append({"role": "assistant", "content": [{"type": "text", "text": reply}]})
    sizing = {}
    if "Qwen" in type(processor).__name__:
        sizing = {"size": {"shortest_edge": CAP, "longest_edge": CAP}}
    if "Idefics" in type(processor).__name__:
        sizing = {"do_image_splitting": False, "do_resize": False, "max_image_size": {"longest_edge": 128}}
        processor.image_seq_len = 4
    options = {"tokenize": True, "return_dict": True, "return_tensors": "pt", "enable_thinking": False}
    return processor.apply_chat_template(messages, add_generation_prompt=not reply, processor_kwargs=sizing, **options)


@pytest.mark.parametrize("family", ["smol", *STAND_INS])
@torch.no_grad()
def test_scores_and_greedy_text_are_those_of_plain_transformers(folders, family, tmp_path):
    folder = folders(family)
    policy = load(folder, max_pixels=CAP, sample_batch=2, lora="language", trained=family != "smol")
    policy.cache = tmp_path / "cache"
    policy.save_adapter(tmp_path / "adapter")
    processor = transformers.AutoProcessor.from_pretrained(folder)
    model = transformers.AutoModelForImageTextToText.from_pretrained(folder, dtype=torch.float32)
    model = peft.PeftModel.from_pretrained(model, tmp_path / "adapter").eval()

    # The reply's tokens are those that the template gives it, up to and with the stop.
    reply, expected = "Paris, I believe.", []
    ids = policy.tokens(reply)
    for prompt in PROMPTS:
        start, whole = plain_inputs(processor, prompt)["input_ids"].shape[1], plain_inputs(processor, prompt, reply)
        assert whole["input_ids"][0, start : start + len(ids)].tolist() == ids
        logits = model(**whole).logits[0, start - 1 : start - 1 + len(ids)]
        expected.append(-logits.log_softmax(-1)[range(len(ids)), ids])
    torch.testing.assert_close(surprise(policy, PROMPTS, [ids] * 4), torch.cat(expected), atol=1e-3, rtol=0)

    # Rows of different lengths leave and join. The pictures' features are stored by the first call.
    policy.stops.append(policy.generate(PROMPTS[2:3], 0, temperature=0)[0].ids[1])
    policy.ends.append(policy.stops[-1])
    seen = policy.pictures_seen
    for prompt, response in zip(PROMPTS, policy.generate(PROMPTS, 0, temperature=0), strict=True):
        inputs = plain_inputs(processor, prompt)
        options = {"do_sample": False, "eos_token_id": policy.stops, "suppress_tokens": policy.banned.tolist()}
        output = model.generate(**inputs, max_new_tokens=6, **options)
        assert list(response.ids) == output[0, inputs["input_ids"].shape[1] :].tolist()
    assert policy.pictures_seen == seen

    # A blend with all of one prompt's share is that prompt's own response.
    policy.settings = replace(policy.settings, temperature=0, max_new_tokens=3)
    own = policy.generate(PROMPTS, 0)
    blends = policy.blend(list(zip(PROMPTS[:2], PROMPTS[2:])), [1, 0], "revise")
    assert [response.text for response in blends] == [own[i].text for i in (0, 2, 1, 3)]


def test_smolvlm_knows_things_and_keeps_its_markers_out_of_text(smol):
    policy = load(smol, trained=False, max_pixels=256 * 256, max_new_tokens=16)
    (response,) = policy.generate([PROMPTS[1]], 0, temperature=0)
    assert "Paris" in response.text and policy.tokenizer.decode(response.ids[-1]) == "<end_of_utterance>"

    # One tile of 16 tokens, whatever the picture's size and whatever the text holds.
    for size in ((64, 64), (2000, 1500)):
        ids = policy.inputs([Prompt((Image.new("RGB", size),), "<image><end_of_utterance>")])["input_ids"]
        assert (ids == policy.config.image_token_id).sum() == 16 and (ids == policy.stops[0]).sum() == 1
    assert defaults_for(str(smol)).prompts == defaults_for(SMOL).prompts == "conversation"


@pytest.mark.parametrize("family", ["smol", "gemma4"])
@pytest.mark.usefixtures("brief_replies")
def test_a_run_in_nf4_can_be_asked_exported_and_analysed(folders, family, tmp_path, capsys):
    flags = "--task counting --method answers --n 2 --eval-n 1 --retention-n 8 --retention easy --max-new-tokens 2"
    flags += (
        " --height 64 --max-pixels 4096 --retention-pixels 4096 --quantize nf4 --dtype float32 --epochs 1 --lora all"
    )
    (tmp_path / "prior.csv").write_text("image,question,answer\npicture.png,What colour?,red\n")
    A.save(tmp_path / "picture.png")
    flags += " --retention"
    metrics = run(tmp_path / "run", flags, tmp_path / "prior.csv", "--model", folders(family))
    assert metrics["prior"]["kl"] > 0 and str(folders(family)) in capsys.readouterr().out

    ask.main(tmp_path / "run", (tmp_path / "picture.png",), "How many red stars are in this image?")
    assert "Question: How many" in capsys.readouterr().err
    sizes = weights.size(weights.load(tmp_path / "run/adapter"), weights.base_squares(folders(family)))
    assert sizes.keys() == {"language", "vision", "projector"} and all(sizes.values())

    export.main("merged", tmp_path / "run", tmp_path / "merged")
    merged = load(tmp_path / "merged", rank=0, trained=False, max_pixels=4096)
    assert merged.generate(PROMPTS[:1], 0, temperature=0, max_new_tokens=1)[0].ids


def test_qwen3_5_is_not_quantized_unless_asked(folders, capsys):
    folder = str(folders("qwen3_5"))
    with pretend_gpu((8, 6)):
        assert loading.this_hardware(Settings(model=folder)).quantize == "none" and "4 bits" in capsys.readouterr().out
        assert loading.this_hardware(Settings(model=folder, quantize="nf4")).quantize == "nf4"


@pytest.mark.parametrize("family", STAND_INS)
def test_a_family_that_overflows_in_float16_gets_float32_on_a_t4(folders, family):
    s = Settings(model=str(folders(family)))
    with pretend_gpu((7, 5)):
        assert loading.this_hardware(s).dtype == ("float16" if family == "qwen3_vl" else "float32")
        assert loading.this_hardware(replace(s, dtype="float16")).dtype == "float16"
    with pretend_gpu((8, 6)):
        assert loading.this_hardware(s).dtype == "bfloat16"


def test_qwen_s_3b_keeps_its_414_lora_layers(qwen_files):
    with torch.device("meta"):
        config = transformers.AutoConfig.from_pretrained(qwen_files)
        model = loading._with_adapter(transformers.AutoModelForImageTextToText.from_config(config), Settings())
    assert sum("lora_B" in name for name, _ in model.named_parameters()) == 414


# A family that is not tested


@pytest.fixture
def untested(monkeypatch):
    monkeypatch.setattr(loading, "TESTED", ())
    return load("mini", max_pixels=6144, sample_batch=2)


def test_an_untested_family_is_told_so_and_checked(untested, capsys):
    untested.generate(PROMPTS, 0, temperature=0)
    assert "mini (qwen2_5_vl) is untested" in capsys.readouterr().out


def test_one_whose_batches_cannot_be_joined_gets_plain_batches(untested, monkeypatch):
    with torch.no_grad():
        expected = plain_batch(untested, PROMPTS, [0, 1, 2, 3], 0)
    monkeypatch.setattr(batch, "_count", lambda layer, columns: layer.a_count_that_this_kind_lacks)
    assert untested.generate(PROMPTS, 0, temperature=0) == expected


def test_one_that_would_be_scored_wrongly_is_refused(untested, monkeypatch):
    monkeypatch.setattr(untested, "log_probs", lambda hidden: (untested.model.lm_head(hidden) / 2).log_softmax(-1))
    with pytest.raises(UserError, match="cannot be trained here: our log-probabilities differ"):
        untested.generate(PROMPTS, 0, temperature=0)


def test_a_model_without_a_chat_template_is_refused(tmp_path):
    folder = shutil.copytree(MINI, tmp_path / "model", ignore=shutil.ignore_patterns("chat_template.*"))
    with pytest.raises(UserError, match="instruction-tuned"):
        load(folder)
