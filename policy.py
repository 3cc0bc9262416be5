"""Sample and score. In a run, only this file and loading.py know about transformers, peft, bitsandbytes and devices."""

import gc
import hashlib
import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import torch
import transformers
from PIL import Image, ImageOps
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

import loading
import records
from settings import Settings
from sources.images import open_image
from terminal import UserError, progress, say
from wording.chat import Prompt, Response, inert

T = TypeVar("T")
SLICE = 2**24  # elements in the widest tensor that one slice of a prefill or of the logits may make
OUT_OF_MEMORY = re.compile("out of memory|ALLOC_FAILED|can't allocate memory|not enough memory|Invalid buffer size")
NON_FINITE = "A --lr that is too high does that, and so does an overflow in float16, which --dtype float32 avoids."


def batches(items: Sequence[T], size: int) -> list[Sequence[T]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


class Policy:
    """A model with a LoRA adapter (none at rank 0). It loads when first needed."""

    def __init__(self, s: Settings, work: Path | None = None, cache: Path | None = None) -> None:
        """Samples are kept in `work`, so that a run can resume; the untrained model's go to `cache`, to be shared."""
        self.settings, self.work, self.cache = s, work, cache or work
        self.hardware = loading.this_hardware(s)
        self.device = self.hardware.device
        self.folder, self.key = loading.locate(s.model)
        self.processor = transformers.AutoProcessor.from_pretrained(self.folder, trust_remote_code=False)
        self.tokenizer = self.processor.tokenizer
        self.stops = self.tokenizer.convert_tokens_to_ids(["<|im_end|>", "<|endoftext|>"])  # the second also pads
        self.sizes = {"sample": s.sample_batch, "score": s.micro_batch}
        self.set_aside: dict[str, Tensor] = {}

    @cached_property
    def model(self) -> Any:
        model = loading.load(self.settings, self.folder, self.hardware)
        model.load_state_dict(self.set_aside, strict=False)
        return model

    @cached_property
    def core(self) -> Any:
        """The vision tower and the language model, without the head."""
        return (self.model.get_base_model() if self.settings.rank else self.model).model

    def adapter(self) -> dict[str, Tensor]:
        return {name: weight for name, weight in self.model.named_parameters() if "lora_" in name}

    def is_base(self) -> bool:
        """An adapter whose B matrices are still zero changes nothing."""
        if not self.settings.rank:  # without loading: an outside reviser's replies may all be in the cache
            return True
        return not any(weight.any() for name, weight in self.adapter().items() if "lora_B" in name)

    def base(self, when: bool = True) -> AbstractContextManager:
        """A context in which the adapter is off."""
        return self.model.disable_adapter() if when and self.settings.rank else nullcontext()

    def save_adapter(self, folder: Path) -> None:
        self.model.save_pretrained(folder, save_embedding_layers=False)
        (folder / "README.md").unlink()  # peft's blank model card

    def save_merged(self, folder: Path) -> None:
        """The base with the adapter added in, and its processor. This policy is of no use afterwards."""
        merged = self.model.merge_and_unload()
        if (self.folder / "generation_config.json").exists():
            merged.generation_config = transformers.GenerationConfig.from_pretrained(self.folder)
        merged.save_pretrained(folder)
        self.processor.save_pretrained(folder)

    def unload(self) -> None:
        """Make room for another model. This one comes back, with its adapter, when next used."""
        if "model" in vars(self):
            self.set_aside = {name: weight.detach().cpu() for name, weight in self.adapter().items()}
            del self.model
            vars(self).pop("core", None)
            gc.collect()
            torch.cuda.empty_cache()

    # Batches

    def size_for(self, kind: str, free: int) -> int:
        """How many responses of a long prompt fit in `free` bytes: an estimate, which `fitting` corrects."""
        text, tokens = self.model.config.text_config, 1000 + self.settings.max_new_tokens
        free -= 12 * sum(weight.numel() for weight in self.adapter().values()) + 32 * SLICE  # gradients, AdamW, a slice
        keys = text.hidden_size * text.num_key_value_heads // text.num_attention_heads
        live = 1 if self.settings.checkpointing else text.num_hidden_layers
        per_token = {  # in bytes
            "sample": 4 * (text.num_hidden_layers * keys + text.hidden_size),
            "score": 4 * text.num_hidden_layers * text.hidden_size + 24 * live * text.intermediate_size,
        }
        return max(1, min(64, int(0.8 * free / (tokens * per_token[kind]))))

    def fitting(self, kind: str, work: Callable[[int], T]) -> T:
        """`work(batch size)`, started afresh at half the size each time that memory runs out."""
        if not self.sizes[kind]:
            self.model  # noqa: B018 (loaded first, so that only what it leaves counts as free)
            torch.cuda.empty_cache()
            self.sizes[kind] = self.size_for(kind, torch.cuda.mem_get_info()[0] if self.device == "cuda" else 2**31)
        while True:
            try:
                return work(self.sizes[kind])
            except RuntimeError as error:
                if not OUT_OF_MEMORY.search(str(error)):
                    raise
            if self.sizes[kind] == 1:
                raise UserError(
                    "one example does not fit in memory. These help: --quantize nf4, --lora language, --checkpointing, "
                    "and a lower --max-pixels, --retention-pixels, --max-new-tokens or --rank."
                )
            self.sizes[kind] //= 2
            say(f"Out of memory; going on with {self.sizes[kind]} at a time.")
            gc.collect()
            torch.cuda.empty_cache()

    def tokens(self, response: str) -> list[int]:
        """A response's ids, with the closing <|im_end|>: the model must learn to stop."""
        return [*self.tokenizer.encode(inert(response), add_special_tokens=False), self.stops[0]]

    def length(self, prompt: Prompt) -> int:
        """Roughly, for sorting: like lengths in a batch need little padding."""
        return len(self.tokenizer.backend_tokenizer.encode(prompt.text)) + 8 * len(prompt.images)

    def encode(
        self, prompts: Sequence[Prompt], responses: Sequence[Sequence[int]] = (), max_pixels: int = 0
    ) -> tuple[Tensor, ...]:
        """Ids and mask (batch, length), positions (3, batch, length) and embeddings (batch, length, hidden).

        Prompts alone are padded on the left, to be continued; prompts with responses on the right. Nothing is cut off.
        """
        cap = max_pixels or self.settings.max_pixels
        images = [not_too_thin(open_image(image, 4 * cap)) for prompt in prompts for image in prompt.images]
        size = {"shortest_edge": min(cap, self.processor.image_processor.size["shortest_edge"]), "longest_edge": cap}
        texts = self.processor.apply_chat_template([p.messages() for p in prompts], add_generation_prompt=True)
        inputs = self.processor(text=texts, images=images, size=size, return_mm_token_type_ids=False)
        rows = [torch.tensor([*row, *(responses[i] if responses else ())]) for i, row in enumerate(inputs["input_ids"])]
        ids = torch.nn.utils.rnn.pad_sequence(rows, True, -1, "right" if responses else "left")
        ids, mask = ids.masked_fill(ids < 0, self.stops[1]), (ids >= 0).long()
        is_image, grids = ids == self.model.config.image_token_id, inputs["image_grid_thw"]
        # Positions are always passed in. Left to itself, the model reuses the offsets (rope_deltas) of its last call.
        positions, _ = self.core.get_rope_index(ids, is_image.int(), grids, attention_mask=mask)
        ids, mask, positions, is_image = (tensor.to(self.device) for tensor in (ids, mask, positions, is_image))
        features, embeds = self.see(inputs["pixel_values"], grids), self.core.get_input_embeddings()(ids)
        return ids, mask, positions, embeds.masked_scatter(is_image[..., None], features.to(embeds.dtype))

    def see(self, pixels: Tensor, grids: Tensor) -> Tensor:
        """The vision tower, a few images at a time: (patches, pixels) and (images, 3) to (image tokens, hidden)."""
        patches = grids.prod(-1)  # per image
        step = max(1, SLICE // (self.model.config.vision_config.intermediate_size * int(patches.max())))
        slices = zip(pixels.split([int(part.sum()) for part in patches.split(step)]), grids.split(step))
        return torch.cat(
            [self.core.visual(x.to(self.device), grid.to(self.device)).pooler_output for x, grid in slices]
        )

    # Scoring

    def hidden(self, prompts: Sequence[Prompt], responses: Sequence[Sequence[int]], max_pixels: int = 0) -> Tensor:
        """The states that predict the responses' tokens, one response after another: (tokens, hidden)."""
        if self.model.training != torch.is_grad_enabled():
            self.model.train(torch.is_grad_enabled())
        _, mask, positions, embeds = self.encode(prompts, responses, max_pixels)
        # A CPU's fused attention has a slow backward pass. The plain one keeps (length, length) for each layer.
        plain = self.device == "cpu" and self.model.training and not self.settings.checkpointing
        with sdpa_kernel(SDPBackend.MATH) if plain else nullcontext():
            # No mask: attention is causal, so padding on the right reaches nothing, and the fastest kernel applies.
            output = self.core.language_model(inputs_embeds=embeds, position_ids=positions, use_cache=False)
        ends = mask.sum(1, keepdim=True) - 1
        starts = ends - torch.tensor([[len(response)] for response in responses], device=self.device)
        columns = torch.arange(mask.shape[1], device=self.device)
        return output.last_hidden_state[(starts <= columns) & (columns < ends)]

    def log_probs(self, hidden: Tensor, temperature: float = 1) -> Tensor:
        """(tokens, hidden) to (tokens, vocabulary), in float32."""
        return (self.model.lm_head(hidden).float() / temperature).log_softmax(-1)

    # Sampling

    def sample(self, prompts: Sequence[Prompt], label: str, seed: int | None = None, **options: Any) -> list[Response]:
        """`generate`, with a progress bar, in chunks that are seeded and kept, so that none is sampled twice."""
        s, base = self.settings, self.is_base()
        defaults = {
            "n": 1,
            "temperature": s.temperature,
            "max_new_tokens": s.max_new_tokens,
            "max_pixels": s.max_pixels,
        }
        options = defaults | options
        weights = [] if base else self.adapter().values()
        adapter = [hashlib.sha256(weight.detach().cpu().numpy().data).hexdigest() for weight in weights]
        model = records.digest(self.key, adapter, self.hardware, s.sample_batch, records.versions())
        folder, responses = self.cache if base else self.work, []
        for chunk in progress(batches(prompts, max(1, max(64, 2 * s.sample_batch) // options["n"])), label, len):
            key = records.digest(chunk, options, label, s.seed if seed is None else seed)

            def rows() -> list[tuple[str, bool]]:
                return [(r.text, r.cut) for r in self.generate(chunk, int(key[:15], 16), **options)]

            kept = records.once(folder / "samples" / f"{model}-{key}.json", rows) if folder else rows()
            responses += [Response(*row) for row in kept]
        return responses

    def generate(self, prompts: Sequence[Prompt], seed: int, n: int = 1, **options: Any) -> list[Response]:
        """`n` responses to each prompt, side by side in the list. Prompts of like length share a batch."""
        lengths = [self.length(prompt) for prompt in prompts]
        order = sorted(range(len(prompts) * n), key=lambda row: -lengths[row // n])

        def work(size: int) -> list[Response]:
            torch.manual_seed(seed)
            responses: dict[int, Response] = {}
            for rows in batches(order, size // n * n or size):
                distinct = list(dict.fromkeys(row // n for row in rows))
                copies = [distinct.index(row // n) for row in rows]
                responses.update(zip(rows, self.continue_batch([prompts[i] for i in distinct], copies, **options)))
            return [responses[row] for row in sorted(responses)]

        self.model.eval()
        with torch.no_grad(), self.base(self.is_base()):
            return self.fitting("sample", work)

    def continue_batch(
        self,
        prompts: Sequence[Prompt],
        copies: list[int],
        temperature: float,
        max_new_tokens: int = 0,
        max_pixels: int = 0,
    ) -> list[Response]:
        """One response to `prompts[i]` for each i in `copies`. Each prompt is encoded and prefilled once."""
        ids, mask, positions, embeds = self.encode(prompts, max_pixels=max_pixels)
        text, last = self.model.config.text_config, ids.shape[1] - 1  # generate feeds the last token itself
        cache, step = transformers.DynamicCache(config=text), max(1, SLICE // (text.intermediate_size * len(ids)))
        for start in range(0, last, step):
            part = slice(start, min(start + step, last))
            self.core.language_model(
                inputs_embeds=embeds[:, part],
                attention_mask=mask[:, : part.stop],
                position_ids=positions[..., part],
                cache=cache,
                use_cache=True,
            )
        cache.batch_select_indices(torch.tensor(copies, device=self.device))
        sampling = {"temperature": temperature, "top_k": 0, "top_p": 1.0} if temperature else {}
        output = self.model.generate(
            input_ids=ids[copies],
            attention_mask=mask[copies],
            position_ids=positions[:, copies],
            cache=cache,
            max_new_tokens=max_new_tokens or self.settings.max_new_tokens,
            do_sample=bool(temperature),
            **sampling,
            repetition_penalty=1.0,
            eos_token_id=self.stops,
            pad_token_id=self.stops[1],
            logits_processor=[self.only_text],
        )
        responses = []
        for row in output[:, last + 1 :].tolist():
            end = next((i for i, token in enumerate(row) if token in self.stops), len(row))
            responses.append(Response(self.tokenizer.decode(row[:end]).strip(), end == len(row), tuple(row[: end + 1])))
        return responses

    @cached_property
    def banned(self) -> Tensor:
        """Control tokens such as <|image_pad|>, and the ids past the last token: scoring them would crash."""
        added = self.tokenizer.get_added_vocab()
        markers = [i for token, i in added.items() if inert(token) != token and i not in self.stops]
        unused = range(len(self.tokenizer), self.model.config.text_config.vocab_size)
        return torch.tensor([*markers, *unused], device=self.device)

    def only_text(self, ids: Tensor, logits: Tensor) -> Tensor:
        if not logits.sum().isfinite():
            raise UserError(f"the model's output is not finite. {NON_FINITE}")
        return logits.index_fill(1, self.banned, -torch.inf)


def not_too_thin(image: Image.Image) -> Image.Image:
    """The processor refuses a ratio over 200:1, and overshoots its pixel cap well before that."""
    least = max(image.size) // 20
    size = max(image.width, least), max(image.height, least)
    return image if size == image.size else ImageOps.pad(image, size, color="white")
