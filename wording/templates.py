"""The text files under prompts/, or in a user's folder: finding them, checking them and filling them in."""

import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

from terminal import UserError, open_text

PROMPTS = Path(__file__).parents[1] / "prompts"
BUNDLED = ("detailed", "guided", "concise", "conversation", "no-draft", "no-reference", "plain")  # sets of prompts
FIELD = re.compile(r"(?<![A-Za-z])\{([A-Za-z_]\w*)\}")  # {draft} is a field; \boxed{} and \text{cats} are not
_TURN = re.compile(r"\s*\n\[(assistant|user)\] *\r?\n")
FIELDS = {
    "revise": {"question", "reference", "draft", "answer", "draft_answer", "answer_in_words"},
    "teacher": {"question", "reference", "answer"},
}
EITHER = "<OR>"  # between the accepted answers of one question, as MM-Vet writes them
Templates = str | tuple[str, ...]  # a bundled set or a folder; or several, of which the first to have a template wins


def fill(text: str, **fields: Any) -> str:
    """In one pass, so that braces in a field's own text stay text."""
    return FIELD.sub(lambda match: fields[match[1]], text)


def turns(text: str) -> list[str]:
    """A template may be a conversation, in which the lines [assistant] and [user] begin the later turns."""
    return _TURN.split(text)[::2]


def read(path: Path) -> str:
    with open_text(path) as file:
        return file.read().strip()


@cache
def template(prompts: Templates, task: str, kind: str) -> str:
    """`TASK.KIND.txt` or else `KIND.txt`, from a bundled set or the user's folder; failing that, the default."""
    sets = [prompts, "guided"] if isinstance(prompts, str) else [*prompts, "guided"]
    folders = [PROMPTS / name if name in BUNDLED else Path(name) for name in sets]
    paths = [folder / name for folder in (*folders, PROMPTS) for name in (f"{task}.{kind}.txt", f"{kind}.txt")]
    path = next(filter(Path.is_file, paths))
    text = read(path)
    used = set(FIELD.findall(text))
    unknown = used - FIELDS[kind]
    if unknown or not used:
        problem = f"has the unknown field {{{min(unknown)}}}" if used else "has no field"
        raise UserError(f"{path} {problem}. It can use " + ", ".join(f"{{{name}}}" for name in sorted(FIELDS[kind])))
    speakers = _TURN.findall(text)
    if kind == "revise" and speakers != ["assistant", "user"] * (len(speakers) // 2):
        raise UserError(f"in {path}, each line [assistant] must be followed by a line [user], with a turn after each.")
    return text


def check_templates(prompts: str, tasks: Iterable[str], all_tasks: Iterable[str]) -> None:
    """Refuse a folder with a misnamed file, which would be passed over, or with an unknown field in a template."""
    if prompts not in BUNDLED:
        known = {f"{kind}.txt" for kind in FIELDS} | {f"{task}.{kind}.txt" for task in all_tasks for kind in FIELDS}
        found = {path.name for path in Path(prompts).glob("[!.]*.txt")}
        if not found or found - known:
            problem = f"{min(found - known)} is no template's name" if found else "no templates are there"
            choices = f"{', '.join(BUNDLED[:-1])}, or a folder of [TASK.]revise.txt and [TASK.]teacher.txt"
            raise UserError(f"--prompts {prompts}: {problem}. Give {choices}.")
    for task in tasks:
        for kind in FIELDS:
            template(prompts, task, kind)


@cache
def question(task: str, subject: str = "") -> str:
    """A task's own question. `subject` is what to count, or a user's question that needs the closing instruction."""
    path = PROMPTS / "questions" / f"{task}.txt"
    return fill(read(path if path.exists() else path.with_stem("custom")), subject=subject)


def without_reasoning(text: str) -> str:
    """One of our questions without its request for reasoning and a box. Clock and jigsaw have short forms."""
    for path in PROMPTS.glob("questions/short/*.txt"):
        if text == question(path.stem):
            return read(path)
    return re.sub(r"\sReason step by step[^\n]*\\boxed[^\n]*\Z", "", text)


def without_instructions(text: str) -> str:
    """A question without any of the lines by which we ask for a form of reply."""
    return re.sub(r"\n(?:Reply|Answer) with .*", "", without_reasoning(text))


def with_classes(text: str, classes: list[str]) -> str:
    """A question that lists the answers to choose from."""
    separator = "; " if any("," in name for name in classes) else ", "
    return f"{text}\n{question('classes', separator.join(classes))}"


def classes_of(text: str) -> list[str]:
    """The classes that `with_classes` has listed in a question, if any."""
    lead = question("classes").removesuffix(".")
    listed = re.search(rf"^{re.escape(lead)}(.+)\.$", text, re.MULTILINE)
    return listed[1].split("; " if "; " in listed[1] else ", ") if listed else []


def lines(name: str) -> list[str]:
    """The questions of a file that has one to a line."""
    return read(PROMPTS / f"{name}.txt").splitlines()


def forget() -> None:
    """A run reads each file once, so that it has one wording throughout. The next run reads them again."""
    template.cache_clear()
    question.cache_clear()
