"""Ask a finished run's model about your own pictures or a folder of them, or watch it draft and revise."""

import json
import math
import re
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import tyro
from more_itertools import flatten, map_reduce

import records
import redraft
from analysis.tables import Row, as_csv
from checks.short_answers import options_of, read_text
from engine.images import Levels, open_image, opened
from settings import Settings
from sources.examples import MAX_IMAGES
from sources.images import find_photos, look_at, on_one_scale
from tasks import TASKS, Example
from terminal import UserError, guarded, printable, report_skipped, say, show_diff
from verifiers import BOX, last_box
from wording import templates
from wording.templates import EITHER

if TYPE_CHECKING:  # torch is imported late, so that --help and mistakes are answered at once
    from policy import Policy

_MAX_QUESTION = 20_000  # characters
_PICTURES = {"clock": 1, "jigsaw": 4}  # of the tasks whose question is the same for every picture
_KINDS = {"clock": r"\btime\b", "counting": r"\bhow many\b", "jigsaw": r"\b(belongs?|arrange)\b"}  # of question
_NEEDS = {
    "clock": "clock needs one picture of a dial.",
    "jigsaw": "jigsaw needs four pictures: the tiles, in any order.",
    "counting": 'counting needs to know what to count: --question "How many red stars are in this image?"',
}


def _examples(run: Path) -> list[Row]:
    return list(records.read_rows(run / "targets.jsonl")) or list(records.read_rows(run / "responses.jsonl"))


def _trained_on(run: Path) -> dict[str, set[tuple[str, int]]]:
    """For each task, the run's distinct questions, each with its number of pictures."""
    return map_reduce(_examples(run), lambda row: row["task"], lambda row: (row["question"], len(row["images"])), set)


def _own_question(run: Path, tasks: list[str], pictures: int) -> str:
    """The question of the one task that has a fixed question for so many pictures."""
    # A task's question is fixed if training always asked the same, or if the task has only one.
    fixed = {task: (templates.question(task), count) for task, count in _PICTURES.items()}
    fixed |= {task: min(asked) for task, asked in _trained_on(run).items() if len(asked) == 1}

    fitting = [task for task in tasks if task in fixed and fixed[task][1] == pictures]
    if len(fitting) > 1:
        raise UserError(f"the run has several tasks that fit. Choose one with --task: {', '.join(fitting)}.")
    if not fitting:
        needs = [_NEEDS.get(task, f'{task} needs a question: --question "..."') for task in tasks]
        needs += ["For an answer to each picture, give their folder."] * (pictures > 1)
        raise UserError(f"there is no question to ask about {pictures} picture(s).\n" + "\n".join(needs))
    return fixed[fitting[0]][0]


def _with_instruction(run: Path, tasks: list[str], question: str) -> str:
    """Add the instruction that ended the run's own questions, unless the question already asks for a box."""
    if BOX.search(question):
        return question

    # The run's own --question is asked as it was, with its classes.
    wording = read_text(question.strip("?"))
    for asked, _ in flatten(_trained_on(run).values()):
        if templates.classes_of(asked) and read_text(templates.without_instructions(asked).strip("?")) == wording:
            return asked

    # A question of a task's kind gets that task's instruction, unless the run's questions came from a table.
    for task in tasks:
        if task in _KINDS and re.search(_KINDS[task], question, re.I):
            own = templates.question(task)
            instruction = own[own.rfind(" Reason step by step") :]
            if all(asked.endswith(instruction) for asked, _ in _trained_on(run).get(task, ())):
                return question + instruction
    return templates.question("custom", question)


def _load(run: Path, config: Row, **changes: Any) -> "Policy":
    """Load the model as the run did, or in the most similar way that this machine allows."""
    from engine.loading import Hardware, this_hardware
    from policy import policy_of

    used = Hardware(config["device"], config["dtype"], config["quantize"])
    try:
        best = this_hardware(Settings(model=config["model"], device=config["device"]), config["model_key"])
    except UserError:
        best = this_hardware(Settings(model=config["model"]), config["model_key"])

    # The adapter was trained on the quantized weights, so those are kept. An Apple GPU uses 16 bits instead.
    if best.device != used.device:
        hardware = best if best.device == "mps" else replace(best, quantize=used.quantize)
    elif (used.device, used.dtype) == ("cuda", "bfloat16"):  # this GPU may be older than the run's
        hardware = replace(used, dtype=best.dtype)
    else:
        hardware = used
    if hardware != used:
        say(f"The run used {used.device} in {used.dtype}. This is {hardware}, so answers may differ.", stderr=True)
    return policy_of(run, model=config["model"], **asdict(hardware), **changes)


def main(
    run: Path,
    images: tuple[Path, ...],
    /,
    question: str = "",
    base: bool = False,
    task: str | None = None,
    temperature: float = 0,
    seed: int = 0,
    answer: str = "",
    reference: str = "",
    out: Path | None = None,
    model: str | None = None,
) -> None:
    """Print a trained model's answer.

    Args:
        run: A finished run's folder.
        images: The pictures of one question; or a folder, each picture of which is asked about.
        question: What to ask; by default the task's own question. The instruction used in training is added.
        base: Show the untrained model's answer too.
        task: The task whose question is asked, if several of the run's tasks fit.
        temperature: 0 is greedy.
        seed: The seed for sampling, when the temperature is above 0.
        answer: The right answer. With it the model drafts, and revises a wrong draft, as in training.
        reference: A worked solution to revise against; by default the answer alone.
        out: For a folder, the CSV file of answers; by default answers.csv. An existing file is never replaced.
        model: The new place of the run's base model, if its folder has moved.
    """
    # Refuse what cannot work, before the model loads.
    run = records.run_of(run) or run  # its adapter may have been named
    config = records.read_run(run)[0]
    config["model"] = records.base_of(run, model)
    if not records.adapter_folder(run):
        raise UserError(f"{run} trained nothing, so it has no adapter. Give a run that trained.")
    if task and task not in config["task"]:
        raise UserError(f"--task takes one of this run's tasks: {', '.join(config['task'])}.")
    if not 1 <= len(images) <= MAX_IMAGES:
        raise UserError(f"give 1 to {MAX_IMAGES} pictures after the run's folder.")
    if len(question + answer + reference) > _MAX_QUESTION:
        raise UserError(f"--question, --answer and --reference are over the limit of {_MAX_QUESTION:,} characters.")
    if reference and not answer:
        raise UserError("--reference needs --answer, so that the revision can be checked.")
    if not (0 <= temperature < math.inf and 0 <= seed < 2**63):
        raise UserError("--temperature and --seed must be at least 0, and finite.")
    folder = images[0] if len(images) == 1 and images[0].is_dir() else None
    out = out or (Path("answers.csv") if folder else None)
    if out and (not folder or answer):
        raise UserError("for a CSV of answers, give one folder of pictures, and no --answer.")
    if out and out.exists():
        raise UserError(f"{out} exists, and is never overwritten. Name another file with --out.")
    pictures = _readable(folder) if folder else []
    for image in () if folder else images:
        open_image(image, config["max_pixels"])

    # Word the question as training did.
    tasks = [task] if task else config["task"]
    question = printable(question).strip()
    text = _with_instruction(run, tasks, question) if question else _own_question(run, tasks, len(images))
    text = text if config["boxes"] else templates.without_reasoning(text)
    together = f", about these {len(images)} pictures together" if images[1:] else ""
    say(f"Question{together}: {text}\n", stderr=True)

    # The verifier is that of the task whose kind of question this is.
    task = next((task for task in tasks if task in TASKS and re.search(_KINDS.get(task, ""), text, re.I)), "custom")
    right = TASKS[task].read(answer)
    if answer and not right:
        raise UserError(f"{answer} cannot be read as an answer to a {task} question.")
    example = Example("asked", task, images, text, right or "", reference or answer, boxes=config["boxes"])

    known = {answer for row in _examples(run) if row["task"] == task for answer in row["answer"].split(EITHER)}
    example = replace(example, rivals=frozenset(known))

    # Answer with the adapter, and then without it.
    policy = _load(run, config, temperature=temperature, seed=seed, reviser=None)
    with TemporaryDirectory() as temporary:
        scaled = on_one_scale(pictures or images, Path(temporary), _levels(run))
        if folder and out:
            named = {path.relative_to(folder).as_posix(): scaled.get(path, path) for path in pictures}
            records.write_bytes(out, as_csv(_answers(policy, example, named, base)))
            say(f"The answers for {len(pictures):,} pictures are in {out}.")
            return
        example = replace(example, images=tuple(scaled.get(path, path) for path in images))
        for name in ("Trained", "Untrained") if base else ("Trained",):
            with policy.base(name == "Untrained"):
                (_revise if answer else _reply)(policy, example, f"{name}: " * base)


def _levels(run: Path) -> Levels | None:
    """The scale on which the run saw pictures of more than 8 bits, if it had such. Its copies of them record that."""
    for path in sorted(run.glob("images/*/*.png"))[:100]:
        with opened(path) as image:
            if "levels" in image.info:
                return tuple(json.loads(image.info["levels"]))
    return None


def _readable(folder: Path) -> list[Path]:
    pictures = []
    problems = []
    for path in find_photos(folder):
        try:
            look_at(path)
            pictures.append(path)
        except UserError as error:
            problems.append(str(error))
    report_skipped(problems)
    if not pictures:
        raise UserError(f"{folder} has no picture that can be read.")
    return pictures


def _answers(policy: "Policy", example: Example, pictures: dict[str, Path], base: bool) -> list[Row]:
    """For each picture by its name, the reply and the short answer that is read from it."""
    rows: list[Row] = [{"image": name} for name in pictures]
    prompts = [replace(example, images=(path,)).prompt for path in pictures.values()]
    policy.cache = None  # a user's own pictures leave no trace
    for prefix in ("", "base_") if base else ("",):
        with policy.base(bool(prefix)):
            responses = policy.sample(prompts, f"{prefix}answers")
        for row, response in zip(rows, responses):
            row[f"{prefix}answer"] = None if response.cut else answer_given(example, response.text)
            row[f"{prefix}reply"] = response.text
    return rows


def answer_given(example: Example, reply: str) -> str | None:
    """The answer for which the run's verifier would accept this reply, if there is a clear one."""
    choices = templates.classes_of(example.question) or [letter.upper() for letter in options_of(example.question)]
    named = choices or sorted(answer for answer in example.rivals if answer.lower() in reply.lower())
    right = [answer for answer in named if replace(example, answer=answer).accepts(reply)]
    if right:
        return right[0]
    if choices:
        return None
    return TASKS[example.task].read(last_box(example.boxed(reply)) or "")


def _reply(policy: "Policy", example: Example, label: str) -> None:
    s = policy.settings
    [response] = policy.generate([example.prompt], s.seed)
    if response.refused:
        raise UserError("the model's output is not finite.")
    say(label + response.text)
    if response.cut:
        say(f"That answer was cut off at the run's limit of {s.max_new_tokens} tokens.", stderr=True)


def _revise(policy: "Policy", example: Example, label: str) -> None:
    """Steps 1 to 4 of the method, on one prompt."""
    from measure import surprises

    [rollout] = redraft.collect([example], policy)
    say(f"{label}{rollout.outcome}" + f" ({rollout.reason})" * bool(rollout.reason))
    show_diff(rollout.draft, rollout.revision or rollout.draft)

    texts = {"draft": rollout.draft, "revision": rollout.revision, "reference": example.reference}
    [nats] = surprises(policy, [example.prompt], [{kind: text for kind, text in texts.items() if text}])
    say("Surprise, in nats: " + ", ".join(f"{kind} {sum(tokens):.1f}" for kind, tokens in nats.items()) + ".\n")


if __name__ == "__main__":
    guarded(lambda: tyro.cli(main))
