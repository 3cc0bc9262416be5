"""Whether there is a CUDA GPU, and why PyTorch does not see one that is there.

torch is imported late, so that --help and mistakes in the flags are answered at once.
"""

import os
import shutil

_LEAST_DRIVER = {"12": 525, "13": 580}  # NVIDIA's driver, by the CUDA release that PyTorch was built for


def is_there() -> bool:
    import torch

    return torch.cuda.is_available()


def why_unseen() -> str:
    """The cause and its remedy; nothing if PyTorch sees a card, or the machine has none."""
    if not shutil.which("nvidia-smi") or is_there():
        return ""
    import torch

    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides it."
    if not torch.version.cuda:
        return "This PyTorch was built without CUDA: install a CUDA build from pytorch.org."
    least = _LEAST_DRIVER.get(torch.version.cuda.split(".")[0])
    driver = f"driver {least} or newer" if least else "a recent driver"
    return (
        f"This PyTorch was built for CUDA {torch.version.cuda}, which needs {driver} (nvidia-smi shows yours). "
        "Update the driver, or install a build for an older CUDA from pytorch.org."
    )
