"""A model's way of chatting, read from its own files: how a reply begins and ends, and which tokens are not text."""

import re
from pathlib import Path
from typing import Any

from jinja2 import TemplateError

import records
from terminal import UserError
from wording.chat import Conversation, Prompt, inert


class Chat:
    def __init__(self, processor: Any, folder: Path) -> None:
        self.processor = processor
        self.tokenizer = tokenizer = processor.tokenizer

        # Control tokens mark turns and pictures. Other added tokens, such as Gemma's HTML tags, are plain text.
        added = tokenizer.added_tokens_decoder.items()
        self.controls = {i: token.content for i, token in added if token.special or inert(str(token)) != str(token)}
        self._markers = re.compile("|".join(map(re.escape, self.controls.values())))

        # Write out a finished conversation, and see what stands before and after the reply.
        finished = Conversation((), "REPLY", earlier=("?",)).messages()
        before, _, after = self._written(finished, to_answer=False).partition("REPLY")
        self._opening = self._written(finished[:1])
        if self._written(Prompt((Path(),), "?").messages()) == self._opening:
            raise UserError(f"the chat template in {folder} has no place for a picture. Use the model's own template.")
        self._lead = before.removeprefix(self._opening) if before.startswith(self._opening) else ""  # SmolVLM: a space
        closing = [i for i in tokenizer.encode(after, add_special_tokens=False) if i in self.controls][:1]

        # The model is taught the first of its stop tokens, and batches are padded with the last.
        file = folder / "generation_config.json"
        listed = records.read_json(file).get("eos_token_id") if file.exists() else None
        listed = listed if isinstance(listed, list) else [listed]
        stops = [*closing, *listed, tokenizer.eos_token_id, tokenizer.pad_token_id]
        self.stops: list[int] = list(dict.fromkeys(i for i in stops if i is not None))

    def text(self, prompt: Prompt) -> str:
        """The prompt in the chat template, up to where the reply begins."""
        messages = prompt.messages()
        for message in messages:
            for item in message["content"]:
                if "text" in item:
                    item["text"] = self._inert(item["text"])
        return self._written(messages)

    def tokens(self, response: str) -> list[int]:
        """A reply is tokenized where it will stand, since some tokenizers add a space at the start of a text."""
        reply = self._lead + self._inert(response)
        texts = [self._opening, self._opening + reply, reply]
        opening, both, alone = self.tokenizer(texts, add_special_tokens=False)["input_ids"]
        return both[len(opening) :] if both[: len(opening)] == opening else alone

    def _written(self, messages: list[Any], to_answer: bool = True) -> str:
        try:
            return self.processor.apply_chat_template(messages, add_generation_prompt=to_answer, enable_thinking=False)
        except (TemplateError, TypeError) as error:  # a template for text alone cannot add a list to a string
            raise UserError(f"the model's chat template is torn, or is not for pictures: {error!s:.200}") from None

    def _inert(self, text: str) -> str:
        """A space breaks up each of this model's markers, so that <image> in a user's text stays text."""
        return self._markers.sub(lambda marker: f"{marker[0][0]} {marker[0][1:]}", inert(text))
