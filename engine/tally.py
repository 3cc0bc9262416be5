"""What a call of the sampler cost, for the rehearsal's estimate and for the benchmark."""

from dataclasses import dataclass


@dataclass
class Tally:
    label: str = ""
    responses: int = 0
    tokens: int = 0  # sampled, and kept
    steps: int = 0  # of decoding, each for the whole batch
    room: int = 0  # the most rows that the batch could hold
    prompt_tokens: int = 0  # prefilled
    prefill_seconds: float = 0.0
    decode_seconds: float = 0.0
    stored: bool = False  # the samples were read back, and these figures with them
