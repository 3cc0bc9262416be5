"""Find a model, choose its device and precision, and load it in NF4 with a LoRA adapter."""

import logging
import os
import platform
import re
import shutil
import sys
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

# transformers, and on some CPUs bitsandbytes, would fetch code from the hub through `kernels`, or warn that they can't.
os.environ["USE_HUB_KERNELS"] = "0"
sys.modules.setdefault("kernels", None)  # type: ignore[arg-type]
logging.getLogger("bitsandbytes").setLevel(logging.ERROR)
logging.getLogger("accelerate.big_modeling").setLevel(logging.ERROR)  # it would take the host for the meta device

# A sampling batch keeps changing its shape, which strews the default allocator with blocks that are too small to reuse.
# Expandable segments cure that. Windows has none, and under WSL the driver fails on them.
if platform.system() == "Linux" and "microsoft" not in platform.release().lower():
    if "PYTORCH_ALLOC_CONF" not in os.environ:
        os.environ.setdefault("PYTORCH_CUDA_ALLOC_CONF", "expandable_segments:True")

import peft
import torch
import transformers
from accelerate.hooks import remove_hook_from_module
from huggingface_hub.utils import enable_progress_bars
from safetensors import SafetensorError, safe_open
from transformers.models.auto.modeling_auto import MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES as _MODEL_CLASSES

import keys
import records
from model_files import config_of, folder_of
from records import adapter_folder
from settings import MINI, QWEN, Settings, has_gpu, is_miniature
from terminal import UserError, must_fit, ran_out, say

transformers.logging.set_verbosity_error()
transformers.logging.disable_progress_bar()
torch.backends.cuda.enable_cudnn_sdp(False)  # it plans anew for every shape, and ours keep changing

TESTED = ("qwen2_5_vl", "idefics3", "qwen3_vl", "qwen3_5", "gemma3", "gemma4")  # families; SmolVLM is idefics3
_THREADS = torch.get_num_threads()
_MAKE_ROOM = "Close other programs that use the GPU, or use --quantize nf4 or a smaller model."
_OVERFLOW_IN_FLOAT16 = ("gemma3", "gemma4", "qwen3_5")

# Before 4.52, transformers had other names for Qwen's layers, and many adapters still have those.
_RENAMED = {r"^visual\.": "model.visual.", r"^model\.layers\.": "model.language_model.layers."}

# The values of an adapter's config under which the model's own weights stay as they are.
_LEAVE_THE_BASE: dict[str, list[Any]] = {
    "bias": ["none"],
    "init_lora_weights": [True, False, "gaussian", "eva", "orthogonal"],
    "layer_replication": [None],
}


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
    present = {}  # each device with its precision, the best device first
    if gpu:  # GPUs before Ampere only emulate bfloat16, though is_bf16_supported() says yes on them
        present["cuda"] = "bfloat16" if gpu[0] >= 8 else "float16"
    if mps:
        present["mps"] = "bfloat16"
    present["cpu"] = "bfloat16" if cpu_bf16 else "float32"

    device = next(iter(present)) if s.device == "auto" else s.device
    if device not in present:
        cause = why_unseen() if device == "cuda" else ""
        raise UserError(f"--device {device} is not available to PyTorch here. It has: {', '.join(present)}. {cause}")

    dtype = present[device] if s.dtype == "auto" else s.dtype
    quantize = "nf4" if device == "cuda" else "none"
    return Hardware(device, dtype, quantize if s.quantize == "auto" else s.quantize)


def _install(build: str) -> str:
    """A command for a CUDA build of PyTorch that requirements.txt accepts, so that pip does not replace it."""
    index = f"https://download.pytorch.org/whl/{build}"
    return f"pip install torch==2.14.1+{build} torchvision==0.29.1+{build} --extra-index-url {index}"


def why_unseen() -> str:
    """Why PyTorch does not see the machine's NVIDIA GPU, with the remedy. Empty if it does, or if there is none."""
    if not shutil.which("nvidia-smi") or has_gpu():
        return ""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides it."
    cuda = torch.version.cuda
    if not cuda:
        return f"This PyTorch was built without CUDA. Install one with it: {_install('cu130')}"
    least = {"12": 525, "13": 580}.get(cuda.split(".")[0])  # NVIDIA's driver, by the CUDA release
    driver = f"driver {least} or newer" if least else "a recent driver"
    return (
        f"This PyTorch was built for CUDA {cuda}, which needs {driver} (nvidia-smi shows yours). "
        f"Update the driver, or install a build for an older CUDA: {_install('cu126')}"
    )


def _use_threads(model: str) -> None:
    """The miniature's products are too small to share out: on a busy machine, a second thread halves its speed."""
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1 if is_miniature(model) else _THREADS)


def this_hardware(s: Settings, revision: str | None = None) -> Hardware:
    _use_threads(s.model)
    gpu = torch.cuda.get_device_capability() if torch.cuda.is_available() else None
    hardware = choose_hardware(s, gpu, torch.backends.mps.is_available(), torch.cpu._is_avx512_bf16_supported())

    # Some families cannot bear what a GPU gets by default.
    family = config_of(s.model, revision)["model_type"] if hardware.device == "cuda" and s.model != "auto" else ""
    if (s.dtype, hardware.dtype) == ("auto", "float16") and family.startswith(_OVERFLOW_IN_FLOAT16):
        say("This GPU has no bfloat16, and this model is reported to overflow in float16. So it runs in float32.")
        hardware = replace(hardware, dtype="float32")
    if s.quantize == "auto" and family.startswith("qwen3_5"):
        say("Qwen3.5 is reported to lose much accuracy in 4 bits, so it gets those only under --quantize nf4.")
        hardware = replace(hardware, quantize="none")
    return hardware


def try_out(hardware: Hardware) -> None:
    """Before any download: the default build of PyTorch has no kernels for a V100 or older."""
    try:
        torch.ones(1, device=hardware.device).sum().item()
    except RuntimeError as error:
        remedy = _MAKE_ROOM if ran_out(error) else f"An old GPU needs the CUDA 12.6 build: {_install('cu126')}"
        raise UserError(f"PyTorch cannot use this GPU: {error!s:.100}\n{remedy}") from None


def locate(model: str, revision: str | None = None) -> tuple[Path, str]:
    """The folder of a model's files, and a key for their content. A hub model's key is the commit of its `revision`."""
    check_model(model, revision)
    enable_progress_bars()  # silencing transformers silenced the download's too
    folder = folder_of(model, ["*.json", "*.jinja", "*.txt", "*.model", "*.safetensors"], revision)
    is_local = folder in (MINI, Path(model))
    key = keys.digest(sorted(path for path in folder.glob("[!.]*") if path.is_file())) if is_local else folder.name
    if not any(folder.glob("model*.safetensors")):
        raise UserError(f"{model} has no weights in the safetensors format, which is the only one that we read.")
    if (folder / "adapter_config.json").exists():  # transformers would load it unasked
        raise UserError(f"{model} has an adapter beside its weights. Move that to a folder of its own, for --adapter.")
    return folder, key


def check_model(model: str, revision: str | None = None) -> None:
    """Refuse a model that we cannot train, from its config.json alone: the weights are gigabytes."""
    config = config_of(model, revision)
    family = config.get("model_type")
    if family not in _MODEL_CLASSES or config.get("is_encoder_decoder"):
        cause = (
            "needs code of its own, which we never run"
            if "auto_map" in config
            else "is not an image-and-text chat model"
        )
        raise UserError(f"{model} ({family}) {cause}. Use one that transformers has built in, such as {QWEN}.")
    others = set(_MODEL_CLASSES.values()) - {_MODEL_CLASSES[family]}
    if named := others & set(config.get("architectures") or ()):
        raise UserError(f"the config.json of {model} is that of a {min(named)}, but its model_type is {family}.")
    if config.get("quantization_config") or (config.get("text_config") or {}).get("quantization_config"):
        remedy = "Give the 16-bit model that it was made from; --quantize nf4 shrinks that on loading."
        raise UserError(f"{model} is already quantized. {remedy}")


def check_adapter(path: Path) -> dict[str, Any]:
    """Refuse what is not a whole LoRA adapter. Returns its config."""
    if not (folder := adapter_folder(path)):
        raise UserError(f"there is no adapter_model.safetensors in {path}.")
    config = records.read_json(folder / "adapter_config.json")
    if (kind := config.get("peft_type")) != "LORA":
        raise UserError(f"the adapter in {path} is of the kind {kind}. Only LoRA adapters can be used.")
    try:
        safe_open(folder / "adapter_model.safetensors", "pt")
    except SafetensorError as error:
        raise UserError(f"the adapter in {path} is damaged ({error}). Download or copy it again.") from None
    return config


def processor(model: str, folder: Path) -> Any:
    """What turns the model's text and pictures into tensors."""
    try:
        found = transformers.AutoProcessor.from_pretrained(folder, trust_remote_code=False)
    except (OSError, ValueError, ImportError) as error:
        if not any(folder.glob("*processor_config.json")):
            lack = f"{model} has neither preprocessor_config.json nor processor_config.json"
            raise UserError(f"{lack}. Copy that file from the model that it was made from.") from None
        raise UserError(f"the processor of {model} cannot be loaded: {error!s:.200}") from None
    if not (hasattr(found, "image_processor") and found.chat_template):
        raise UserError(f"{model} lacks an image processor or a chat template. Use its instruction-tuned version.")
    if not found.tokenizer.encode("a", add_special_tokens=False):  # transformers has made an empty one
        raise UserError(f"{model} lacks its vocabulary, which is in tokenizer.json. Download or copy it again.")
    return found


def towers(model: Any) -> list[str]:
    """The names of the parts that stand beside the language model: the vision tower, and often a projector."""
    parts = set(model.base_model.children()) - {model.get_decoder()}
    return [name for name, module in model.named_modules() if module in parts]


def adapts_a_tower(model: Any) -> bool:
    adapted = peft.tuners.tuners_utils.BaseTunerLayer, peft.utils.AuxiliaryTrainingWrapper
    return any(isinstance(layer, adapted) for name in towers(model) for layer in model.get_submodule(name).modules())


def _lora_targets(model: Any, with_vision: bool) -> str:
    """A pattern for the linear layers within the language model's layers, and perhaps for those that see."""
    language = next(name for name, module in model.named_modules() if module is model.get_decoder())
    seeing = [name for name in towers(model) if with_vision and "audio" not in name]
    within = (f"{language}.layers.", *seeing)
    linear = [name for name, module in model.named_modules() if isinstance(module, torch.nn.Linear)]

    # A layer's number becomes \d+. A number at the end stays, since its neighbours may be activations.
    patterns = (re.sub(r"\.\d+\\", r".\\d+\\", re.escape(name)) for name in linear if name.startswith(within))
    return "|".join(dict.fromkeys(patterns))


def outline(folder: Path) -> Any:
    """A model without weights, to learn the names of its parts."""
    config = transformers.AutoConfig.from_pretrained(folder, trust_remote_code=False)
    with torch.device("meta"):
        return transformers.AutoModelForImageTextToText.from_config(config)


def _frozen_model(s: Settings, folder: Path, hardware: Hardware, on_host: Collection[str]) -> Any:
    """The checkpoint's weights. In NF4 (4-bit NormalFloat), the language layers take a quarter of their room."""
    dtype = getattr(torch, hardware.dtype)
    empty = outline(folder)
    layers = [name for name, module in empty.named_modules() if not list(module.children())]
    places = {name: "cpu" if name in on_host else hardware.device for name in layers}
    nf4 = transformers.BitsAndBytesConfig(
        load_in_4bit=True,
        bnb_4bit_quant_type="nf4",
        bnb_4bit_use_double_quant=True,
        bnb_4bit_compute_dtype=dtype,
        llm_int8_skip_modules=[*towers(empty), "lm_head"],
        llm_int8_enable_fp32_cpu_offload=bool(on_host),  # despite its name, this only lets layers stay on the host
    )
    try:
        model, report = transformers.AutoModelForImageTextToText.from_pretrained(
            folder,
            dtype=dtype,
            device_map=places if on_host else hardware.device,
            quantization_config=nf4 if hardware.quantize == "nf4" else None,
            use_safetensors=True,
            use_kernels=False,
            trust_remote_code=False,
            output_loading_info=True,
            ignore_mismatched_sizes=True,  # so that they are in the report, to be named below
        )
    except SafetensorError as error:
        raise UserError(f"the weights of {s.model} are damaged ({error}). Download or copy them again.") from None
    except RuntimeError as error:
        if "conversion of the weights" not in str(error):  # transformers keeps the cause of that one to itself
            raise
        raise UserError(f"{s.model} could not be quantized, most likely for lack of memory. {_MAKE_ROOM}") from None

    # accelerate would fetch those layers by hooks that cannot be trained through. engine/memory.py does it instead.
    if vars(model).pop("hf_device_map", None):
        remove_hook_from_module(model, recurse=True)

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


def load(s: Settings, folder: Path, hardware: Hardware, on_host: Collection[str] = ()) -> Any:
    """The frozen model with its adapter, in evaluation mode. The layers named `on_host` are left in host memory."""
    _use_threads(s.model)
    with must_fit(s.model, _MAKE_ROOM):
        model = _frozen_model(s, folder, hardware, on_host if hardware.device == "cuda" else ())
        model.name_or_path = str(folder) if s.model == "mini" else s.model  # the adapter names its base by this
        model.generation_config = transformers.GenerationConfig()  # Qwen's own is all but greedy
        if hardware.dtype == "float16":
            for name in towers(model):
                model.get_submodule(name).float()  # Qwen's tower overflows in float16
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
        # "Before", the KL and the shared cache all need the published model, which is this one with its adapter off.
        config = check_adapter(s.adapter)
        for name, harmless in _LEAVE_THE_BASE.items():
            if config.get(name, harmless[0]) not in harmless:
                cause = f"changes the model's own weights ({name} is {config[name]}), so it cannot be turned off"
                raise UserError(f"the adapter in {s.adapter} {cause}. Merge it with PEFT, and give that to --model.")
        folder = str(adapter_folder(s.adapter))
        try:
            return peft.PeftModel.from_pretrained(
                model,
                folder,
                is_trainable=True,
                key_mapping=_RENAMED if model.config.model_type == "qwen2_5_vl" else None,
                strict_adapter_check="error",
                torch_device="cpu",  # where the file is read to, so that the GPU does not hold the adapter twice
            )
        except (ValueError, RuntimeError) as error:
            if ran_out(error):
                raise
            raise UserError(f"the adapter in {s.adapter} does not fit {s.model}: {error!s:.200}") from None
    if not s.rank:
        return model
    targets = _lora_targets(model, with_vision=s.lora == "all")
    return peft.get_peft_model(model, peft.LoraConfig(r=s.rank, lora_alpha=2 * s.rank, target_modules=targets))
