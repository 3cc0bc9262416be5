"""ReDraft in one file. A model learns to count by revising its own wrong answers, and training on the revisions.

    python minimal.py          # ReDraft: Qwen2.5-VL-3B on a CUDA GPU, and SmolVLM-256M elsewhere
    python minimal.py --sft    # the baseline: train on the expert's references instead

This file imports nothing from the rest of the project, so you can copy it. It needs torch, torchvision, peft, pillow
and transformers 5.27, and on a GPU also bitsandbytes. We have not run it on a GPU.

The equations are numbered as in the paper, "ReDraft, Don't Just Distill". x is a prompt, y a response, π the model.
"""

import argparse
import random
import re
import sys
from typing import Any, NamedTuple

import peft
import torch
import transformers
from PIL import Image, ImageDraw, ImageFont

ON_GPU = torch.cuda.is_available()
MODEL = "Qwen/Qwen2.5-VL-3B-Instruct" if ON_GPU else "HuggingFaceTB/SmolVLM-256M-Instruct"
MOST_CIRCLES = 15 if ON_GPU else 6  # The largest count. A larger model needs a harder task.
LEARNING_RATE = 2e-4 if ON_GPU else 5e-4
PROMPTS, HELD_OUT, PRIOR = 96, 48, 32  # How many examples we train on, test counting on, and test old skills on.
EPOCHS, BATCH = 2, 8
TEMPERATURE = 0.7
MAX_NEW_TOKENS = 256 if ON_GPU else 96  # The longest reference must fit.


# The task: count the circles of one colour.


class Example(NamedTuple):
    image: Image.Image
    question: str
    answer: str
    reference: str = ""  # y*, an expert's worked solution


SIDE = 448  # A picture's side in pixels. For Qwen it must be a multiple of 28.
CELLS = 5  # A picture has 5 by 5 cells, and each cell holds at most one circle.
COLOURS = ["red", "green", "blue", "yellow", "purple", "orange"]
WORDS = ["garden", "window", "pencil", "rabbit", "silver", "market", "winter", "bottle"]


def counting_example(rng: random.Random) -> Example:
    colour, other_colour = rng.sample(COLOURS, 2)
    count = rng.randint(1, MOST_CIRCLES)
    cells = [divmod(cell, CELLS) for cell in rng.sample(range(CELLS**2), count + 3)]  # (row, column)

    # The first cells hold the circles to count. The last three hold circles of another colour.
    image = Image.new("RGB", (SIDE, SIDE), "white")
    for number, (row, column) in enumerate(cells):
        centre = (column + 0.5) * SIDE / CELLS, (row + 0.5) * SIDE / CELLS
        ImageDraw.Draw(image).circle(centre, radius=32, fill=colour if number < count else other_colour)

    # The expert writes in a different style from the model.
    places = [f"- one in row {row + 1}, column {column + 1}" for row, column in sorted(cells[:count])]
    reference = "\n".join([f"Scan the grid for {colour} circles:", *places, f"Total: {count}"])
    return Example(image, f"How many {colour} circles are in this image?", str(count), reference)


def prior_example(rng: random.Random) -> Example:
    """Something that the model can do already, and should not forget: name a colour, or read a word."""
    colour, word = rng.choice(COLOURS), rng.choice(WORDS)
    image = Image.new("RGB", (SIDE, SIDE), "white")
    ImageDraw.Draw(image).text((SIDE / 2, SIDE / 2), word, colour, ImageFont.load_default(96), anchor="mm")
    question, answer = rng.choice([("What colour is the text?", colour), ("What is written here?", word)])
    return Example(image, f"{question} Answer with a single word.", answer)


# The verifier. C(x) is the set of responses that it accepts.


class Response(NamedTuple):
    text: str
    finished: bool = True  # False if it ran into the length limit


NUMBERS = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen".split()
DOUBTS = re.compile(r"n't|\b(not|about|around|roughly|approximately|maybe|perhaps|probably|least|most|than)\b")


def is_right(example: Example, response: Response) -> bool:
    """It must give the right number, with no denial or hedge. Of several numbers, one must be marked as the total."""
    text = re.sub(r"\b(each|the|this|that) one\b", "", response.text.lower())  # Here "one" is not a number.
    conclusion = re.split(r"\b(?:total|answer|in all)\b", text)[-1]
    words = [str(NUMBERS.index(word)) if word in NUMBERS else word for word in re.findall(r"\w+", conclusion)]
    numbers = {word for word in words if word.isdigit()}
    return response.finished and numbers == {example.answer} and not DOUBTS.search(conclusion)


# The model.


def load(name: str) -> tuple[Any, Any]:
    """The frozen model with a LoRA adapter on its language layers, and its processor."""
    # Block the `kernels` package, through which bitsandbytes and transformers would download code.
    sys.modules["kernels"] = None  # type: ignore[assignment]

    has_bfloat16 = torch.cuda.get_device_capability()[0] >= 8 if ON_GPU else torch.cpu._is_avx512_bf16_supported()
    dtype = torch.bfloat16 if has_bfloat16 else torch.float32

    # On a GPU the language layers are stored in 4 bits (NF4), which makes this QLoRA.
    options: dict[str, Any] = {"dtype": dtype, "use_kernels": False}
    if ON_GPU:
        options["device_map"] = "cuda"
        options["quantization_config"] = transformers.BitsAndBytesConfig(
            load_in_4bit=True,
            bnb_4bit_quant_type="nf4",
            bnb_4bit_compute_dtype=dtype,
            llm_int8_skip_modules=["model.visual", "lm_head"],
        )
    model = transformers.AutoModelForImageTextToText.from_pretrained(name, **options)
    if ON_GPU:  # Recompute the activations in the backward pass, so that training fits in 8 GB.
        model.activation_checkpointing_enable({"use_reentrant": False})
        model.disable_input_require_grads()

    # Only the adapter is trained. Its B matrices start at zero, so at first the model is unchanged.
    layers = r".*(language|text)_model.*_proj"
    model = peft.get_peft_model(model, peft.LoraConfig(r=16, lora_alpha=32, target_modules=layers))

    # Show each picture whole. Left alone, SmolVLM would enlarge it and cut it into 17 tiles.
    processor = transformers.AutoProcessor.from_pretrained(name)
    processor.image_processor.do_image_splitting = False
    processor.image_processor.do_resize = False
    return model, processor


def encode(processor: Any, images: list[Image.Image], conversations: list[list[str]]) -> Any:
    """A conversation is the user's and the model's texts in turn. Its picture comes before its first text."""
    texts = []
    for turns in conversations:
        messages: list[dict[str, Any]] = []
        for number, text in enumerate(turns):
            role = "assistant" if number % 2 else "user"
            messages.append({"role": role, "content": [{"type": "text", "text": text}]})
        messages[0]["content"].insert(0, {"type": "image"})

        # After the user's turn, the model is asked to reply. After the model's, the text ends at its stop token.
        asks = role == "user"
        text = processor.apply_chat_template(messages, add_generation_prompt=asks)
        texts.append(text if asks else text.rstrip())
    pictures = [[image] for image in images]
    return processor(text=texts, images=pictures, padding=True, padding_side="left", return_tensors="pt")


def sample(
    model: Any, processor: Any, examples: list[Example], conversations: list[list[str]], temperature: float
) -> list[Response]:
    """One response to each conversation, y ~ π(· | x). At temperature 0, the likeliest tokens."""
    model.eval()

    # Sample from the whole distribution. Qwen's own defaults are almost greedy.
    options = {"temperature": temperature, "top_k": 0, "top_p": 1.0} if temperature else {}
    stops = torch.tensor(model.generation_config.eos_token_id)

    responses = []
    for start in range(0, len(examples), BATCH):
        images = [example.image for example in examples[start : start + BATCH]]
        inputs = encode(processor, images, conversations[start : start + BATCH]).to(model.device)
        output = model.generate(
            **inputs, max_new_tokens=MAX_NEW_TOKENS, do_sample=bool(temperature), repetition_penalty=1.0, **options
        )
        for tokens in output[:, inputs["input_ids"].shape[1] :].cpu():
            text = processor.decode(tokens, skip_special_tokens=True).strip()
            responses.append(Response(text, finished=bool(torch.isin(tokens, stops).any())))
    return responses


# The method: keep or revise.

Target = tuple[Example, str]  # a problem, and the response to learn for it


def revision_request(example: Example) -> str:
    return (
        f"That is not right. Here is a worked solution:\n{example.reference}\n\n"
        f"The answer is {example.answer}. Say your answer again, with the number {example.answer}."
    )


def redraft(model: Any, processor: Any, examples: list[Example]) -> list[Target]:
    # Step 1. Sample a draft for each prompt, given x alone.
    drafts = sample(model, processor, examples, [[example.question] for example in examples], TEMPERATURE)

    # Step 2 (Eq. 5). A right draft is the best target there is: it is in C(x), and the model wrote it.
    kept, failed, conversations = [], [], []
    for example, draft in zip(examples, drafts):
        if is_right(example, draft):
            kept.append((example, draft.text))
        else:
            failed.append(example)
            conversations.append([example.question, draft.text, revision_request(example)])

    # Step 3 (Eq. 7). The model revises each failed draft, with the reference y* in view.
    revisions = sample(model, processor, failed, conversations, TEMPERATURE)

    # Step 4 (Eq. 8). Only the revisions in C(x) become targets.
    repaired = [(example, revision.text) for example, revision in zip(failed, revisions) if is_right(example, revision)]

    # Z is the share of right drafts, and r the share of the rest that are repaired. S is the share with a target.
    Z = len(kept) / len(examples)
    r = len(repaired) / max(1, len(failed))
    print(f"Drafts accepted: Z = {Z:.0%}. Failed drafts repaired: r = {r:.0%}. Yield: S = {Z + (1 - Z) * r:.0%}.")
    return kept + repaired


# Step 5: fine-tune on the targets.


def backward(model: Any, processor: Any, batch: list[Target]) -> float:
    """Leave the gradient of L = -log π(y | x), per token of the batch, on the adapter. Returns L.

    With a kept draft or a revision for y, this is ReDraft (Eq. 9). With the reference, it is SFT (Eq. 2).
    The prompt is x alone, so the model never learns to lean on a reference.
    """
    model.train()
    encoded = []
    for example, target in batch:
        prompt = encode(processor, [example.image], [[example.question]])
        whole = encode(processor, [example.image], [[example.question, target]]).to(model.device)
        encoded.append((whole, whole["input_ids"][0, prompt["input_ids"].shape[1] :]))
    token_count = sum(len(y) for _, y in encoded)

    # One example at a time, to save memory. The gradients add up.
    total = 0.0
    for whole, y in encoded:
        # The logits at one position predict the next token, so the slice starts one position before y.
        logits = model(**whole, use_cache=False).logits[0, -len(y) - 1 : -1]  # (tokens of y, vocabulary)
        loss = torch.nn.functional.cross_entropy(logits.float(), y, reduction="sum") / token_count
        loss.backward()
        total += loss.item()
    return total


def fine_tune(model: Any, processor: Any, targets: list[Target], rng: random.Random) -> None:
    batches = []
    for _ in range(EPOCHS):
        shuffled = rng.sample(targets, len(targets))
        batches += [shuffled[start : start + BATCH] for start in range(0, len(targets), BATCH)]

    adapter = [weight for weight in model.parameters() if weight.requires_grad]
    optimizer = torch.optim.AdamW(adapter, weight_decay=0.0)
    for step, batch in enumerate(batches):
        loss = backward(model, processor, batch)
        torch.nn.utils.clip_grad_norm_(adapter, max_norm=1.0)
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / len(batches))  # falls in a straight line
        optimizer.step()
        optimizer.zero_grad()
        print(f"Step {step + 1} of {len(batches)}: loss {loss:.3f}")


# Measuring, and the whole run.


def measure(model: Any, processor: Any, held_out: list[Example], prior: list[Example]) -> tuple[float, float]:
    """Accuracy on the new task and on the prior skills, in percent."""
    counts = sample(model, processor, held_out, [[example.question] for example in held_out], TEMPERATURE)
    counted = sum(is_right(example, response) for example, response in zip(held_out, counts))

    words = sample(model, processor, prior, [[example.question] for example in prior], temperature=0)
    known = sum(word.text.lower().strip(".") == example.answer for example, word in zip(prior, words))
    return 100 * counted / len(held_out), 100 * known / len(prior)


def main(sft: bool) -> None:
    rng = random.Random(0)
    examples = [counting_example(rng) for _ in range(PROMPTS)]
    held_out = [counting_example(rng) for _ in range(HELD_OUT)]
    prior = [prior_example(rng) for _ in range(PRIOR)]

    print(f"Loading {MODEL}, and measuring it before training.")
    torch.manual_seed(0)
    model, processor = load(MODEL)
    task_before, prior_before = measure(model, processor, held_out, prior)

    # The two methods differ only in their targets.
    targets = [(example, example.reference) for example in examples] if sft else redraft(model, processor, examples)
    if not targets:
        sys.exit("No draft was right and no revision was kept, so there is nothing to train on.")
    fine_tune(model, processor, targets, rng)
    task_after, prior_after = measure(model, processor, held_out, prior)

    # Eq. 1.
    gain = task_after - task_before
    forgetting = prior_before - prior_after
    print(f"Counting: {task_before:.0f}% before, {task_after:.0f}% after. Gain: {gain:.0f} points.")
    print(f"Prior skills: {prior_before:.0f}% before, {prior_after:.0f}% after. Forgetting: {forgetting:.0f} points.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="ReDraft in one file.")
    parser.add_argument("--sft", action="store_true", help="train on the references, and not on revisions")
    main(parser.parse_args().sft)
