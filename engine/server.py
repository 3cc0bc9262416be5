"""A stronger model behind an OpenAI-compatible server, which writes revisions (ReDraft*) or references."""

import base64
import os
import re
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import keys
import records
from engine.images import as_png
from settings import Settings
from terminal import UserError, need, progress, say
from wording.chat import Prompt, Response

CONCURRENCY = 8
RETRIES = 12  # by the client, with pauses that add up to the minute that a quota may last
TIMEOUT = 180.0 * CONCURRENCY  # seconds. A server with one slot makes a request wait for all the others
PAUSE = 30  # seconds, at most, before asking again after an error inside a 200
_REFUSALS = 20  # after this many refusals in a row, we blame the server and not the prompts
_REMEDIES = {
    400: "Check that the model takes images, and that its context holds a prompt and --max-new-tokens.",
    401: "Set OPENAI_API_KEY to a key that it accepts.",
    403: "Check that OPENAI_API_KEY may use this model, and that the server allows such prompts.",
    429: "Raise the quota, or wait for it.",
}
_THOUGHTS_BEGIN = re.compile(r"<(?:think|thinking|thought)>|\[THINK\]|◁think▷|<\|channel\|>analysis", re.I)
_THOUGHTS_END = re.compile(r"</(?:think|thinking|thought)>|\[/THINK\]|◁/think▷|<\|channel\|>final", re.I)
_MODERATED = re.compile(r"moderat|flagged|content.(?:filter|policy|management)|safety|inappropriate", re.I)
_TOO_LONG = re.compile(r"context|max\w*.model.len|too (?:long|large|many tokens)|maximum number of tokens", re.I)


class _Failure(Exception):
    """A request that gave no text. Its `status` is HTTP's, or that of an error inside a 200."""

    def __init__(self, cause: object, status: int = 0, param: str | None = None) -> None:
        super().__init__(f"{status or ''} {cause}".strip())
        self.status = status
        self.param = param  # the parameter that the server blames

    @property
    def refusal(self) -> str:
        """Why the server will not take this prompt. Empty if the fault is not the prompt's."""
        if self.status not in (400, 403, 413, 422, 451):
            return ""
        if _MODERATED.search(str(self)):
            return "moderated by the server"
        if self.status == 413 or _TOO_LONG.search(str(self)):
            return "too long for the server"
        return "refused by the server"


class Server:
    """Each reply is written to the `folders` as soon as it arrives, so none is paid for twice."""

    def __init__(self, s: Settings, model: str | None, folders: Sequence[Path]) -> None:
        self.settings = s
        self.folders = folders
        self.openai = need("openai", "openai")
        self.secret = os.environ.get("OPENAI_API_KEY", "").strip()
        self.client = self.openai.OpenAI(
            base_url=s.model, api_key=self.secret or "none", max_retries=RETRIES, timeout=TIMEOUT
        )
        self.reasons = False  # a reasoning model takes neither max_tokens nor a temperature
        self.refused: dict[Prompt, Response] = {}  # never on disk: a server may change its mind

        # Asking for its models also finds a wrong URL or key before any work is done. Not every server lists them.
        served = []
        try:
            served = [entry.id for entry in self.client.with_options(max_retries=2, timeout=60).models.list().data]
        except (self.openai.OpenAIError, AttributeError, TypeError, ValueError) as error:
            status = getattr(error, "status_code", 0)
            if not model or status == 401 or isinstance(error, self.openai.APIConnectionError):
                raise self._explained(_Failure(error, status)) from None
        if not model and len(served) != 1:
            raise UserError(f"{s.model} lists {len(served)} models. Name one with --reviser-model (or --expert-model).")
        self.model = model or served[0]

    def sample(self, prompts: Sequence[Prompt], label: str) -> list[Response]:
        """A prompt that the server refuses gets a response that says so. Many in a row are the server's fault."""
        responses: list[Response] = []
        refused: dict[Prompt, Response] = {}
        in_a_row = 0
        pool = ThreadPoolExecutor(CONCURRENCY)
        try:
            futures = []
            for prompt in prompts:
                futures.append(pool.submit(self._reply, prompt, label))
                futures[0].exception()  # the first goes alone, and shows which options the model takes
            for future, prompt in zip(progress(futures, label), prompts):
                try:
                    responses.append(future.result())
                    in_a_row = 0
                except _Failure as failure:
                    in_a_row += 1
                    if not failure.refusal:
                        raise self._explained(failure) from None
                    if in_a_row == _REFUSALS:
                        raise self._explained(failure, f"refused {in_a_row} prompts in a row") from None
                    if Response("", refused=failure.refusal) not in responses:
                        say(f"Dropping what is {failure.refusal}. First: {self._quoted(failure)}")
                    responses.append(Response("", refused=failure.refusal))
                    refused[prompt] = responses[-1]
        finally:
            pool.shutdown(cancel_futures=True)  # waits for the replies under way, which are paid for
        self.refused |= refused
        return responses

    def _reply(self, prompt: Prompt, label: str) -> Response:
        """An empty or cut-off reply is asked for again with twice the room. It gives up after three tries."""
        if prompt in self.refused:  # a later attempt has few other prompts, so it would see many refusals in a row
            return self.refused[prompt]
        s = self.settings
        response = Response("")
        for limit in (s.max_new_tokens, 2 * s.max_new_tokens, 4 * s.max_new_tokens):
            key = keys.digest(s.model, self.model, prompt, label, s.seed, s.temperature, s.max_pixels, limit)
            paths = [folder / "replies" / f"{key}.json" for folder in self.folders]
            try:
                text, cut = records.once_in(paths, lambda: self._ask(prompt, limit))
            except _Failure as failure:
                if failure.refusal and response.cut:  # the server took the prompt, but cannot allow a longer reply
                    break
                raise
            response = Response(_without_thoughts(text), cut)
            if response.text and not cut:
                break
            for path in [] if cut else paths:  # do not keep an empty reply: the next one may be fine
                path.unlink(missing_ok=True)
        return response

    def _ask(self, prompt: Prompt, limit: int, tries: int = 5) -> tuple[str, bool]:
        """The text of one reply, and whether it was cut off. The client does not retry an error inside a 200."""

        def item(image: Path) -> dict[str, Any]:
            data = base64.b64encode(as_png(image, self.settings.max_pixels)).decode()
            return {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{data}"}}

        usual = {"max_tokens": limit, "temperature": self.settings.temperature}
        options = {"max_completion_tokens": 4 * limit} if self.reasons else usual
        create = self.client.chat.completions.with_raw_response.create
        try:
            return _read(create(model=self.model, messages=prompt.messages(item), **options).http_response)
        except _Failure as failure:
            if failure.refusal or tries == 1:
                raise
            time.sleep(PAUSE / tries)
        except self.openai.OpenAIError as error:
            cause = getattr(error, "body", None) or error
            refusal = _Failure(cause, getattr(error, "status_code", 0), getattr(error, "param", None))
            if refusal.param not in options.keys() & usual or refusal.refusal != "refused by the server":
                raise refusal from None
            self.reasons = True
        return self._ask(prompt, limit, tries - 1)

    def _explained(self, failure: _Failure, what: str = "failed") -> UserError:
        remedy = _REMEDIES.get(failure.status, "Check the server.")
        kept = "Replies so far are kept; the same command resumes."
        return UserError(f"{self.settings.model} {what}: {self._quoted(failure)}\n{remedy} {kept}")

    def _quoted(self, failure: _Failure) -> str:
        """On one short line, and without the API key, which some servers repeat in their message."""
        cause = str(failure).replace(self.secret, "[key]") if self.secret else str(failure)
        return " ".join(cause.split())[:300]


def _read(http_response: Any) -> tuple[str, bool]:
    """Gateways send the 200 before the model has answered, and put what then goes wrong in the body."""
    try:
        reply = http_response.json()
        choice = (reply.get("choices") or [{}])[0]
        message = choice.get("message") or {}
        content = message.get("content") or ""
        if isinstance(content, list):  # with the thoughts in items of their own
            content = "".join(item["text"] for item in content if item["type"] == "text")
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise _Failure(f"the reply is not the API's ({error})") from None

    ending = choice.get("finish_reason")
    if cause := reply.get("error") or choice.get("error") or (ending == "error" and "the model failed in mid-reply"):
        code = str(cause.get("code")) if isinstance(cause, dict) else ""
        raise _Failure(cause, int(code) if code.isdecimal() else 0)
    if ending == "content_filter" or message.get("refusal"):
        raise _Failure(f"its content filter stopped the reply. {message.get('refusal') or ''}", 403)
    return content, ending == "length"


def _without_thoughts(text: str) -> str:
    """A reasoning model's thoughts may lack their opening or their closing tag. Leaked chat markers go too."""
    text = _THOUGHTS_END.split(text)[-1]
    text = _THOUGHTS_BEGIN.split(text)[0]
    return re.sub(r"<\|\w+\|>", "", text).strip()
