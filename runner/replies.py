"""What an OpenAI-compatible server's reply means: a text, a refusal of one prompt, or a failure."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from terminal import UserError

Reply = tuple[str, bool]  # its text, and whether it ran into the length limit
REFUSED = "refused by the server"  # when we do not recognise the cause
_THOUGHTS_BEGIN = re.compile(r"<(?:think|thinking|thought)>|\[THINK\]|◁think▷|<\|channel\|>analysis", re.I)
_THOUGHTS_END = re.compile(r"</(?:think|thinking|thought)>|\[/THINK\]|◁/think▷|<\|channel\|>final", re.I)
_CHAT_MARKER = re.compile(r"<\|\w+\|>")
_MODERATED = re.compile(r"moderat|flagged|content.(?:filter|policy|management)|safety|inappropriate", re.I)
_TOO_LONG = re.compile(r"context|too (?:long|large|many tokens)|maximum (?:model length|number of tokens)", re.I)


@dataclass(eq=False)
class Failure(UserError):
    """A request that gave no text."""

    cause: str
    status: int | None = None  # HTTP's, if the server gave one
    param: str | None = None  # the parameter that it blames
    wait: float = 0  # the seconds that it asks us to wait
    passing: bool = False  # asking again may help

    def __str__(self) -> str:
        return f"{self.status}: {self.cause}" if self.status else self.cause

    @property
    def refusal(self) -> str:
        """Why the server will not take this prompt. Empty if the fault is not the prompt's."""
        if self.status not in (400, 403, 413, 422, 451):
            return ""
        if _MODERATED.search(self.cause):
            return "moderated by the server"
        if self.status == 413 or _TOO_LONG.search(self.cause):
            return "too long for the server"
        return REFUSED


def failure(error: Any, status: int, headers: Mapping[str, str]) -> Failure:
    """Read a reply's `error`, an object or plain text. If the HTTP status is 200, the error's code replaces it."""
    fields = error if isinstance(error, dict) else {"message": error}
    code = fields.get("code")
    message = fields.get("message") or error
    cause = f"{message} ({code})" if isinstance(code, str) else str(message)

    # An account without credit also gets 429, and waiting does not help there.
    passing = status in (200, 408, 409, 429) or status >= 500
    passing &= code != "insufficient_quota"

    if status == 200 and re.fullmatch(r"[45]\d\d", str(code)):
        status = int(str(code))
    seconds = re.fullmatch(r"\d+(\.\d+)?", headers.get("retry-after", ""))
    return Failure(cause, status, fields.get("param"), float(seconds[0]) if seconds else 0, passing)


def read(reply: dict[str, Any]) -> Reply:
    """The text of a reply with status 200, and whether it ran into the length limit."""
    choice = (reply.get("choices") or [{}])[0]
    message = choice.get("message") or {}
    ending = choice.get("finish_reason")

    # Gateways send the 200 before the model has answered, and put what then goes wrong in the body.
    error = reply.get("error") or choice.get("error")
    if error or ending == "error":
        raise failure(error or "the model failed in mid-reply", 200, {})
    if ending == "content_filter" or message.get("refusal"):
        raise Failure(f"its content filter stopped the reply. {message.get('refusal') or ''}".strip(), 403)

    # Some servers send a list of items, with the thoughts in items of their own.
    content = message.get("content") or ""
    if isinstance(content, list):
        content = "".join(item["text"] for item in content if item["type"] == "text")
    return answer_in(content), ending == "length"


def answer_in(text: str) -> str:
    """Remove leaked chat markers and a reasoning model's thoughts, whose opening or closing tag may be missing."""
    text = _THOUGHTS_END.split(text)[-1]
    text = _THOUGHTS_BEGIN.split(text)[0]
    return _CHAT_MARKER.sub("", text).strip()
