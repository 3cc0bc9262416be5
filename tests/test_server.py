"""The outside reviser, against a mock of the OpenAI API on loopback."""

import json
import threading
import time
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from conftest import argv, read, run

import data_gen
from extras import experts
from settings import Settings
from tasks import Prompt, Response
from terminal import UserError

KEY = "sk-not-a-real-key"
PROMPTS = [Prompt((), f"Question {i}") for i in range(5)]


class Mock(BaseHTTPRequestHandler):
    def answer(self, status, body):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Retry-After-Ms", "1")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def do_GET(self):
        self.answer(200, {"data": [{"id": "big"}]})

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append(request)
        step = self.server.script.pop(0) if self.server.script else "fine"
        text = request["messages"][0]["content"][-1]["text"]
        if step == "slow":
            return time.sleep(1.5)
        if isinstance(step, int):
            return self.answer(
                step, {"error": {"message": f"refused {self.headers['Authorization']}", "param": "max_tokens"}}
            )
        told = text.partition("The right time is ")[2][:8] or text.partition("The right answer is ")[2][:8]
        odd = {"empty": None, "wrong": "The hands all overlap. \\boxed{12:00}", "leaky": "<|im_start|>Six.<|im_end|>"}
        content = odd.get(step, f"I read each hand with care. \\boxed{{{told}}}")
        self.answer(
            200,
            {"choices": [{"message": {"content": content}, "finish_reason": "length" if step == "cut" else "stop"}]},
        )

    def log_message(self, *args):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    monkeypatch.setattr(experts, "CONCURRENCY", 1)
    with ThreadingHTTPServer(("127.0.0.1", 0), Mock) as mock:
        mock.script, mock.requests, mock.url = [], [], f"http://127.0.0.1:{mock.server_port}/v1"
        threading.Thread(target=mock.serve_forever, args=(0.01,), daemon=True).start()
        yield mock
        mock.shutdown()


def reviser(server, cache):
    return experts.expert(replace(Settings(), reviser=server.url), cache)


@pytest.mark.parametrize("trouble", [429, 500, 400, "slow", "empty", "cut"])
def test_passing_trouble_is_retried(server, tmp_path, trouble, monkeypatch):
    monkeypatch.setattr(experts, "TIMEOUT", 1)
    server.script = [trouble]
    assert reviser(server, tmp_path).sample(PROMPTS[:1], "revise") == [
        Response("I read each hand with care. \\boxed{}")
    ]
    assert len(server.requests) == 2


@pytest.mark.parametrize("status, message", [(401, "OPENAI_API_KEY"), (429, "429"), (500, "500")])
def test_lasting_trouble_is_a_clear_error_and_paid_replies_are_kept(server, tmp_path, status, message):
    server.script = ["fine", "fine"] + [status] * 50
    with pytest.raises(UserError, match=message) as error:
        reviser(server, tmp_path).sample(PROMPTS, "revise")
    assert KEY not in str(error.value)
    server.script, server.requests = [], []
    assert len(reviser(server, tmp_path).sample(PROMPTS, "revise")) == 5 and len(server.requests) == 3


def test_a_reply_that_stays_cut_off_is_marked(server, tmp_path):
    server.script = ["cut"] * 3
    assert reviser(server, tmp_path).sample(PROMPTS[:1], "revise")[0].cut
    assert [request["max_tokens"] for request in server.requests] == [512, 1024, 2048]


def test_leaked_chat_markers_are_removed(server, tmp_path):
    server.script = ["leaky"]
    assert reviser(server, tmp_path).sample(PROMPTS[:1], "revise") == [Response("Six.")]


def test_a_run_trains_on_the_servers_revisions_and_stores_no_key(server, tmp_path):
    run(tmp_path, "--task clock --n 4 --reviser", server.url)
    assert [row["target"][:11] for row in read(tmp_path / "targets.jsonl")] == ["I read each"] * 4
    assert server.requests[0]["messages"][0]["content"][0]["image_url"]["url"].startswith("data:image/png")
    assert not any(KEY.encode() in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())


def test_an_experts_references_are_verified(server, tmp_path, capsys):
    server.script = ["wrong"]
    data_gen.main(argv("--task clock --mini --n 3 --eval-n 1 --expert", server.url, "--out", tmp_path))
    assert [row["reference"][:11] for row in read(tmp_path / "train.jsonl")] == ["I read each"] * 2
    assert "clock-train-00000: wrong answer" in capsys.readouterr().out
