"""Stand-ins of other families: their published configs and templates, shrunk, with random weights."""

import json
import shutil

import torch
import transformers
from conftest import read

LANGUAGE = {"hidden_size": 64, "intermediate_size": 96, "num_attention_heads": 4, "num_key_value_heads": 2}
LANGUAGE |= {"num_hidden_layers": 4, "head_dim": 32, "initializer_range": 0.15}  # heads wider than 64 / 4
TOWER = {"hidden_size": 32, "intermediate_size": 48, "initializer_range": 0.15}
WINDOWS = {"sliding_window": 20, "layer_types": ["sliding_attention", "full_attention"] * 2}  # shorter than a prompt


def make(family, published, folder):
    """`published` has a folder of files for each family."""
    folder.mkdir(parents=True)
    config = {"qwen3_vl": qwen3_vl, "qwen3_5": qwen3_5, "gemma3": gemma3, "gemma4": gemma4}[family](published, folder)
    torch.manual_seed(0)
    model = transformers.AutoModelForImageTextToText.from_config(
        transformers.AutoConfig.for_model(**config), dtype=torch.float32
    )
    for name, weight in model.named_parameters():
        if name.endswith("mm_input_projection_weight"):  # Gemma 3's starts at zero, which would hide the pictures
            torch.nn.init.normal_(weight, std=0.2)
        if name.endswith("A_log"):  # Qwen3.5's recurrent state should remember for long
            torch.nn.init.constant_(weight, -3)
    model.save_pretrained(folder)
    (folder / "generation_config.json").unlink()
    return folder


def shrunk_qwen(source, folder):
    shutil.copytree(source, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    config = read(source / "config.json")
    config["text_config"] |= LANGUAGE
    config["vision_config"] |= TOWER | {"depth": 3, "num_heads": 2, "out_hidden_size": LANGUAGE["hidden_size"]}
    return config


def qwen3_vl(published, folder):
    config = shrunk_qwen(published / "Qwen3_VL", folder)
    config["text_config"]["rope_scaling"]["mrope_section"] = [6, 5, 5]
    config["vision_config"]["deepstack_visual_indexes"] = [0, 1]
    return config


def qwen3_5(published, folder):
    config = shrunk_qwen(published / "Qwen3_5", folder)
    text = config["text_config"]
    text |= {"layer_types": text["layer_types"][:4], "linear_num_key_heads": 2, "linear_num_value_heads": 4}
    text |= {"linear_key_head_dim": 16, "linear_value_head_dim": 16}
    text["rope_parameters"]["mrope_section"] = [2, 1, 1]

    # Its vocabulary is not among the files. It is the 256 bytes, what the merges make, and filling up to the markers.
    merges = (folder / "merges.txt").read_text("utf-8").splitlines()
    pieces = [piece for piece, number in read(published / "Qwen3_VL/vocab.json").items() if number < 256]
    pieces = list(dict.fromkeys(pieces + [merge.replace(" ", "") for merge in merges]))
    first_marker = min(map(int, read(folder / "tokenizer_config.json")["added_tokens_decoder"]))
    pieces += [f"unused{number}" for number in range(len(pieces), first_marker)]
    (folder / "vocab.json").write_text(json.dumps({piece: number for number, piece in enumerate(pieces)}))
    (folder / "config.json").unlink()  # which would choose another tokenizer class
    transformers.Qwen2Tokenizer.from_pretrained(folder).save_pretrained(folder)
    return config


def borrowed_tokenizer(published, markers, *more):
    """Gemma's own pieces are not among the files, so it gets Mistral's, with Gemma's markers."""
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_file=str(published / "Mistral/tokenizer.json"),
        **{f"{name}_token": f"<{name}>" for name in ("bos", "eos", "pad")},
        extra_special_tokens=markers,
        add_bos_token=True,
    )
    tokenizer.add_tokens(list(more), special_tokens=True)
    return tokenizer


def gemma3(published, folder):
    source = published / "Gemma3"
    markers = read(source / "tokenizer_config.json")["extra_special_tokens"]
    tokenizer = borrowed_tokenizer(published, markers, "<start_of_turn>", "<end_of_turn>")
    pictures = transformers.Gemma3ImageProcessor(size={"height": 112, "width": 112})
    template = read(source / "chat_template.json")["chat_template"]
    transformers.Gemma3Processor(pictures, tokenizer, template, image_seq_length=16).save_pretrained(folder)

    config = read(source / "config.json") | {"mm_tokens_per_image": 16, "eos_token_id": tokenizer.eos_token_id}
    config |= {f"{name}_index": getattr(tokenizer, f"{name}_id") for name in markers}
    config["text_config"] |= LANGUAGE | WINDOWS | {"vocab_size": len(tokenizer) + 8, "query_pre_attn_scalar": 32}
    config["vision_config"] |= TOWER | {"num_hidden_layers": 2, "num_attention_heads": 2, "image_size": 112}
    return config


def gemma4(published, folder):
    source = published / "Gemma4"
    plain = [f"{name}_token" for name in ("bos", "eos", "pad", "unk", "mask")]
    listed = read(source / "tokenizer_config.json").items()
    markers = {name: token for name, token in listed if name.endswith("_token") and name not in plain}
    tokenizer = borrowed_tokenizer(published, markers, "<|video|>")
    tokenizer.save_pretrained(folder)
    shutil.copyfile(source / "chat_template.jinja", folder / "chat_template.jinja")
    processor = read(source / "processor_config.json") | {"image_seq_length": 70}
    processor["image_processor"] |= {"max_soft_tokens": 70, "image_seq_length": 70}
    (folder / "processor_config.json").write_text(json.dumps(processor))

    config, size = read(source / "config.json"), len(tokenizer) + 8
    config |= {f"{name}_token_id": getattr(tokenizer, f"{name}_token_id") for name in ("image", "audio", "boi", "eoi")}
    config["video_token_id"] = tokenizer.convert_tokens_to_ids("<|video|>")
    config["text_config"] |= LANGUAGE | WINDOWS | {"global_head_dim": 64, "num_kv_shared_layers": 2}
    config["text_config"] |= {"vocab_size": size, "vocab_size_per_layer_input": size, "hidden_size_per_layer_input": 8}
    config["text_config"]["pad_token_id"] = tokenizer.pad_token_id
    heads = {"num_attention_heads": 2, "num_key_value_heads": 2, "head_dim": 16, "global_head_dim": 16}
    config["vision_config"] |= TOWER | heads | {"num_hidden_layers": 2, "position_embedding_size": 256}
    config["audio_config"] |= {
        "hidden_size": 32,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
        "output_proj_dims": 32,
    }
    return config
