"""How long real responses are."""

from collections import Counter
from random import Random

# Tokens: responses. From 999 step-by-step answers to MathVista by Qwen2.5-VL-7B-Instruct, as WhuanY/vprm publishes
# them, rounded to 16 tokens. The last count is of all that reach 1,024.
_HISTOGRAM = {
    32: 1, 48: 15, 64: 48, 80: 76, 96: 67, 112: 73, 128: 92, 144: 76, 160: 77, 176: 69, 192: 48, 208: 55,
    224: 39, 240: 37, 256: 22, 272: 16, 288: 17, 304: 25, 320: 13, 336: 9, 352: 13, 368: 6, 384: 8, 400: 11,
    416: 3, 432: 2, 448: 5, 464: 5, 480: 12, 496: 6, 512: 2, 528: 6, 544: 5, 560: 3, 608: 1, 624: 2,
    640: 3, 672: 1, 704: 1, 736: 2, 768: 1, 784: 1, 800: 1, 832: 1, 864: 1, 1024: 22,
}  # fmt: skip


def real_lengths(count: int) -> list[int]:
    """Evenly spaced quantiles of the histogram, in a fixed random order."""
    lengths = list(Counter(_HISTOGRAM).elements())
    chosen = [lengths[int((i + 0.5) * len(lengths) / count)] for i in range(count)]
    return Random(0).sample(chosen, count)
