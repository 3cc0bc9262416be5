"""A stronger model that writes revisions (ReDraft*) or references: a local one, or one behind a server."""

import base64
import io
import os
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import records
from settings import Settings, defaults_for
from sources.images import open_image
from terminal import UserError, need, progress
from wording.chat import Prompt, Response, Sampler

CONCURRENCY, RETRIES, TIMEOUT = 8, 4, 180.0
CARRIED = ("seed", "temperature", "max_new_tokens", "max_pixels", "device", "dtype", "quantize", "sample_batch")


def expert(s: Settings, cache: Path, make_room: Callable[[], None] = lambda: None) -> Sampler:
    """`s.reviser`, under its own defaults and whichever sampling settings the user changed."""
    name, usual = str(s.reviser), defaults_for(s.model)
    changed = {key: getattr(s, key) for key in CARRIED if getattr(s, key) != getattr(usual, key)}
    own = replace(defaults_for(name), rank=0, **changed)
    return Server(own, s.reviser_model, cache) if "://" in name else Guest(own, cache, make_room)


class Guest:
    """A local model that is in memory only while it writes, and never together with the learner."""

    def __init__(self, s: Settings, cache: Path, make_room: Callable[[], None]) -> None:
        from policy import Policy

        self.policy, self.make_room = Policy(s, cache), make_room

    def sample(self, prompts: Sequence[Prompt], label: str) -> list[Response]:
        self.make_room()
        responses = self.policy.sample(prompts, label)
        self.policy.unload()
        return responses


class Server:
    """An OpenAI-compatible server. Each reply is on disk as soon as it arrives, so none is paid for twice."""

    def __init__(self, s: Settings, model: str | None, cache: Path) -> None:
        self.settings, self.cache, self.openai = s, cache, need("openai", "openai")
        self.secret = os.environ.get("OPENAI_API_KEY", "").strip()
        self.client = self.openai.OpenAI(
            base_url=s.model, api_key=self.secret or "none", max_retries=RETRIES, timeout=TIMEOUT
        )
        try:  # also finds a wrong URL or key before any work is done
            served = [entry.id for entry in self.client.models.list().data or []]
        except (self.openai.APIStatusError, AttributeError, ValueError) as error:
            if not model or getattr(error, "status_code", None) == 401:
                raise self.explain(error) from None
            served = []
        except self.openai.OpenAIError as error:
            raise self.explain(error) from None
        if not model and len(served) != 1:
            raise UserError(f"{s.model} lists {len(served)} models. Name one with --reviser-model (or --expert-model).")
        self.model = model or served[0]

    def explain(self, error: Exception) -> UserError:
        cause = str(error).replace(self.secret, "[key]") if self.secret else str(error)
        refused = getattr(error, "status_code", None) in (401, 403)
        remedy = "Set OPENAI_API_KEY to a key that it accepts." if refused else "Check the server."
        return UserError(
            f"{self.settings.model} failed: {cause:.300}\n{remedy} Replies so far are kept; the same command resumes."
        )

    def sample(self, prompts: Sequence[Prompt], label: str) -> list[Response]:
        pool = ThreadPoolExecutor(CONCURRENCY)
        try:
            futures = [pool.submit(self.reply, prompt, label) for prompt in prompts]
            return [future.result() for future in progress(futures, label)]
        finally:
            pool.shutdown(cancel_futures=True)  # waits for the replies under way, which are paid for

    def reply(self, prompt: Prompt, label: str) -> Response:
        """An empty or cut-off reply is asked for again with twice the room. After three, it is dropped as such."""
        s = self.settings
        for limit in (s.max_new_tokens, 2 * s.max_new_tokens, 4 * s.max_new_tokens):
            key = records.digest(s.model, self.model, prompt, label, s.seed, s.temperature, s.max_pixels, limit)
            path = self.cache / "replies" / f"{key}.json"
            response = Response(*records.once(path, lambda: self.ask(prompt, limit)))
            if not (response.text or response.cut):
                path.unlink(missing_ok=True)  # the server's fault may pass
            if response.text and not response.cut:
                break
        return response

    def ask(self, prompt: Prompt, limit: int) -> tuple[str, bool]:
        messages, images = prompt.messages(), iter(prompt.images)
        for item in messages[0]["content"]:
            if item["type"] == "image":
                open_image(next(images), self.settings.max_pixels).save(buffer := io.BytesIO(), "PNG")
                url = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
                item.update(type="image_url", image_url={"url": url})
        create = partial(self.client.chat.completions.create, model=self.model, messages=messages)
        try:
            try:
                reply = create(max_tokens=limit, temperature=self.settings.temperature)
            except self.openai.BadRequestError as error:
                if error.param not in ("max_tokens", "temperature"):
                    raise
                reply = create(max_completion_tokens=4 * limit)  # a reasoning model, which refuses those two
            if not reply.choices:
                return "", False
            text = re.sub(r"<\|\w+\|>", "", reply.choices[0].message.content or "")  # some leak their chat markers
            return text.strip(), reply.choices[0].finish_reason == "length"
        except (self.openai.OpenAIError, AttributeError, ValueError) as error:  # the last two: not the API's reply
            raise self.explain(error) from None
