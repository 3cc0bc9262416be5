"""Find a model, choose its device and precision, and load it in NF4 with a LoRA adapter."""

import logging
import os
import platform
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# transformers, and on some CPUs bitsandbytes, would fetch code from the hub through `kernels`, or warn that they can't.
os.environ["USE_HUB_KERNELS"] = "0"
sys.modules.setdefault("kernels", None)  # type: ignore[arg-type]
logging.getLogger("bitsandbytes").setLevel(logging.ERROR)

import peft
import torch
import transformers
from huggingface_hub import snapshot_download
from huggingface_hub.utils import enable_progress_bars
from safetensors import SafetensorError

import records
from engine import card, memory
from settings import MINI, QWEN, Settings, adapter_folder
from terminal import UserError

transformers.logging.set_verbosity_error()
transformers.logging.disable_progress_bar()
torch.backends.cuda.enable_cudnn_sdp(False)  # it plans anew for every shape, and ours keep changing

LANGUAGE = r"model\.language_model\.layers\.\d+\.(self_attn\.[qkvo]|mlp\.(gate|up|down))_proj"
VISION = r"model\.visual\.(blocks\.\d+\.(attn\.(qkv|proj)|mlp\.(gate|up|down)_proj)|merger\.mlp\.[02])"
_MAKE_ROOM = "Close other programs that use the card, or use --quantize nf4 or a smaller model."


@dataclass(frozen=True)
class Hardware:
    device: str
    dtype: str
    quantize: str

    def __str__(self) -> str:
        cpu = f"{platform.machine()} CPU, threads: {torch.get_num_threads()}"
        name = torch.cuda.get_device_name() if self.device == "cuda" else "Apple GPU" if self.device == "mps" else cpu
        return f"{name}, {self.dtype}" + ", NF4" * (self.quantize == "nf4")


def choose_hardware(s: Settings, gpu: tuple[int, int] | None, mps: bool, cpu_bf16: bool) -> Hardware:
    """What `auto` means, given a CUDA GPU's compute capability and what else the machine has."""
    present = [device for device, has in (("cuda", gpu), ("mps", mps), ("cpu", True)) if has]
    device = present[0] if s.device == "auto" else s.device
    if device not in present:
        cause = card.why_unseen() if device == "cuda" else ""
        raise UserError(f"--device {device} is not available to PyTorch here. It has: {', '.join(present)}. {cause}")

    # Cards before Ampere only emulate bfloat16, though is_bf16_supported() says yes on them.
    has_bf16 = {"cuda": gpu and gpu[0] >= 8, "mps": True, "cpu": cpu_bf16}[device]
    dtype = "bfloat16" if has_bf16 else "float16" if device == "cuda" else "float32"
    quantize = "nf4" if device == "cuda" else "none"
    return Hardware(device, dtype if s.dtype == "auto" else s.dtype, quantize if s.quantize == "auto" else s.quantize)


def this_hardware(s: Settings) -> Hardware:
    gpu = torch.cuda.get_device_capability() if torch.cuda.is_available() else None
    hardware = choose_hardware(s, gpu, torch.backends.mps.is_available(), torch.cpu._is_avx512_bf16_supported())
    try:  # before any download: the default build of PyTorch has no kernels for a V100 or older
        torch.ones(1, device=hardware.device).sum().item()
    except RuntimeError as error:
        remedy = _MAKE_ROOM if memory.ran_out(error) else "An old card needs the CUDA 12.6 build, from pytorch.org."
        raise UserError(f"PyTorch cannot use this GPU: {error!s:.100}\n{remedy}") from None
    return hardware


def locate(model: str) -> tuple[Path, str]:
    """The folder of a model's files, and a key for their content."""
    check_model(model)
    folder = MINI if model == "mini" else Path(model)
    if folder.is_dir():
        key = records.digest(sorted(path for path in folder.glob("[!.]*") if path.is_file()))
    else:
        folder = _download(model, ["*.json", "*.jinja", "*.txt", "*.safetensors"])
        key = folder.name  # the revision's commit
    if not any(folder.glob("model*.safetensors")):
        raise UserError(f"{model} is not a Qwen2.5-VL model with safetensors weights.")
    return folder, key


def check_model(model: str) -> None:
    """Refuse a model that we cannot train, from its config.json alone: the weights are gigabytes."""
    folder = MINI if model == "mini" else Path(model)
    if not folder.is_dir():
        if model.count("/") != 1 or model[0] in "./~":
            raise UserError(f"there is no folder {model}. A model is mini, a folder, or a hub id such as {QWEN}.")
        folder = _download(model, ["config.json"])

    config = records.read_json(folder / "config.json") if (folder / "config.json").is_file() else None
    if not isinstance(config, dict):
        hint = " It looks like an adapter or a run: give that to --adapter." if adapter_folder(folder) else ""
        raise UserError(f"{model} is not a Qwen2.5-VL model: it has no config.json.{hint}")
    if config.get("model_type") != "qwen2_5_vl":
        raise UserError(f"{model} is not a Qwen2.5-VL model, but {config.get('model_type')}. Use one such as {QWEN}.")
    if config.get("quantization_config") or (config.get("text_config") or {}).get("quantization_config"):
        remedy = f"Give the 16-bit model that it was made from, such as {QWEN}; --quantize nf4 shrinks it on loading."
        raise UserError(f"{model} is already quantized. {remedy}")


def _download(model: str, patterns: list[str]) -> Path:
    try:
        enable_progress_bars()  # silencing transformers silenced the download's too
        return Path(snapshot_download(model, allow_patterns=patterns))
    except Exception as error:
        raise UserError(f"cannot get {model} from the hub: {str(error).splitlines()[0]}") from None


def _frozen_model(s: Settings, folder: Path, hardware: Hardware) -> Any:
    """The checkpoint's weights. In NF4 (4-bit NormalFloat), the language layers take a quarter of their room."""
    dtype = getattr(torch, hardware.dtype)
    nf4 = transformers.BitsAndBytesConfig(
        load_in_4bit=True,
        bnb_4bit_quant_type="nf4",
        bnb_4bit_use_double_quant=True,
        bnb_4bit_compute_dtype=dtype,
        llm_int8_skip_modules=["model.visual", "lm_head"],  # plain "visual" would match nothing
    )
    try:
        model, report = transformers.Qwen2_5_VLForConditionalGeneration.from_pretrained(
            folder,
            dtype=dtype,
            device_map=hardware.device,
            quantization_config=nf4 if hardware.quantize == "nf4" else None,
            use_safetensors=True,
            use_kernels=False,
            output_loading_info=True,
            ignore_mismatched_sizes=True,  # so that they are in the report, to be named below
        )
    except SafetensorError as error:
        raise UserError(f"the weights of {s.model} are damaged ({error}). Download or copy them again.") from None
    except RuntimeError as error:
        if "conversion of the weights" not in str(error):  # transformers keeps the cause of that one to itself
            raise
        raise UserError(f"{s.model} could not be quantized, most likely for lack of memory. {_MAKE_ROOM}") from None

    # The library fills whatever it does not find with random values.
    mismatched = [name for name, *_ in report["mismatched_keys"]]
    lacking = sorted({*report["missing_keys"], *mismatched, *_misshapen_in_nf4(model)})
    if lacking:
        others = f" and {len(lacking) - 1} more" if lacking[1:] else ""
        raise UserError(f"{s.model} lacks the weight {lacking[0]}{others}, or has it under another name or shape.")
    return model


def _misshapen_in_nf4(model: Any) -> Iterator[str]:
    """The library does not check the shapes of the weights that it quantizes."""
    for name, layer in model.named_modules():
        packed = getattr(getattr(layer, "weight", None), "quant_state", None)
        if packed and tuple(packed.shape) != (layer.out_features, layer.in_features):
            yield f"{name}.weight"


def load(s: Settings, folder: Path, hardware: Hardware) -> Any:
    """The frozen model with its adapter, in evaluation mode."""
    if hardware.device == "cuda":
        memory.stay_on_the_card()
    with memory.must_fit(s.model, _MAKE_ROOM):
        model = _frozen_model(s, folder, hardware)
        model.name_or_path = str(folder) if s.model == "mini" else s.model  # the adapter names its base by this
        model.generation_config = transformers.GenerationConfig()  # Qwen's own is all but greedy
        if hardware.dtype == "float16":
            model.model.visual.float()  # the tower overflows in float16
        for module in model.modules():
            if hasattr(module, "support_avx512bf16_for_cpu"):
                module.support_avx512bf16_for_cpu = False  # else sampling repacks the weights, and training crashes
        model = _with_adapter(model, s)

    if s.checkpointing:
        model.activation_checkpointing_enable({"use_reentrant": False})
        model.disable_input_require_grads()  # needless when not reentrant; it would build a frozen tower's graph
    return model.eval()


def _with_adapter(model: Any, s: Settings) -> Any:
    """A saved LoRA adapter, or a new one, whose B matrices start at zero."""
    torch.manual_seed(s.seed)
    if s.adapter:
        folder = str(adapter_folder(s.adapter))
        try:
            return peft.PeftModel.from_pretrained(
                model,
                folder,
                is_trainable=True,
                strict_adapter_check="error",
                torch_device="cpu",  # where the file is read to, so that the card does not hold the adapter twice
            )
        except (ValueError, RuntimeError) as error:
            if memory.ran_out(error):
                raise
            raise UserError(f"the adapter in {s.adapter} does not fit {s.model}: {str(error)[:200]}") from None
    if not s.rank:
        return model
    targets = LANGUAGE if s.lora == "language" else f"{LANGUAGE}|{VISION}"
    return peft.get_peft_model(model, peft.LoraConfig(r=s.rank, lora_alpha=2 * s.rank, target_modules=targets))
