"""The outside reviser, against a mock of the OpenAI API on loopback."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from conftest import argv, read, run

import data_gen
from engine import server as client
from settings import Settings
from terminal import UserError
from wording.chat import Prompt, Response

KEY = "sk-not-a-real-key"
PROMPTS = [Prompt((), f"Question {i}") for i in range(5)]
READING = "The short hand is near the rim of the dial, and the long hand is left of the red one, by a numeral."
FINE = Response(READING + " \\boxed{}")
ROOM = Settings().max_new_tokens


def choice(content, ending="stop", **more):
    return 200, {"choices": [{"message": {"content": content}, "finish_reason": ending, **more}]}


def error(status, message, **more):
    return status, {"error": {"message": message, **more}}


TOO_LONG = error(400, "This model's maximum context length is 2048 tokens.", param="max_tokens", code=400)
MODERATED = error(403, "big requires moderation. Your input was flagged for violence.", code=403)


class Mock(BaseHTTPRequestHandler):
    """Answers by its script, then well. A step is a name, a status, or (status, body[, seconds to retry after])."""

    def answer(self, status, body, wait=None):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        if wait:
            self.send_header("Retry-After", wait)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def do_GET(self):
        self.answer(200, {"data": [{"id": "big"}]})

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append(request)
        step = self.server.script.pop(0) if self.server.script else "fine"
        text = request["messages"][0]["content"][-1]["text"]
        step = self.server.by_text.get(text, step)
        if isinstance(step, tuple):
            return self.answer(*step)
        if step == "slow":
            return threading.Event().wait(1.5)
        if step == "reasoning" and "max_tokens" in request:
            step = 400
        if step == "one slot":
            with self.server.slot:
                threading.Event().wait(0.1)
        if isinstance(step, int):
            return self.answer(
                step, {"error": {"message": f"refused {self.headers['Authorization']}", "param": "max_tokens"}}
            )
        told = text.partition("The right time is ")[2][:8] or text.partition("The right answer is ")[2][:8]
        odd = {"empty": None, "wrong": "The hands all overlap. \\boxed{12:00}", "leaky": "<|im_start|>Six.<|im_end|>"}
        thoughts = "The reference is clear.</think>" if step == "thoughtful" else ""
        content = odd.get(step, f"{thoughts}{READING} \\boxed{{{told}}}")
        self.answer(
            200,
            {"choices": [{"message": {"content": content}, "finish_reason": "length" if step == "cut" else "stop"}]},
        )

    def log_message(self, *args):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    monkeypatch.setattr(client, "CONCURRENCY", 1)
    with ThreadingHTTPServer(("127.0.0.1", 0), Mock) as mock:
        mock.waits, mock.by_text, mock.slot = [], {}, threading.Lock()
        monkeypatch.setattr(time, "sleep", mock.waits.append)
        mock.script, mock.requests, mock.url = [], [], f"http://127.0.0.1:{mock.server_port}/v1"
        threading.Thread(target=mock.serve_forever, args=(0.01,), daemon=True).start()
        yield mock
        mock.shutdown()


def reviser(server, cache):
    return client.Server(Settings(model=server.url), None, [cache])


@pytest.mark.parametrize("trouble", [429, 500, 400, "slow", "empty", "cut"])
def test_passing_trouble_is_retried(server, tmp_path, trouble, monkeypatch):
    monkeypatch.setattr(client, "TIMEOUT", 1)
    server.script = [trouble]
    assert reviser(server, tmp_path).sample(PROMPTS[:1], "revise") == [FINE]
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
    assert [request["max_tokens"] for request in server.requests] == [ROOM, 2 * ROOM, 4 * ROOM]


def test_a_reply_that_is_cut_off_where_the_context_ends_is_marked_as_cut_off(server, tmp_path):
    server.script = [choice("The hour", "length"), TOO_LONG]
    assert reviser(server, tmp_path).sample(PROMPTS[:1], "revise") == [Response("The hour", cut=True)]


@pytest.mark.parametrize(
    "content",
    [
        "<think>The reference says 6.</think>\n\nSix.",
        "The reference says 6.\n</think>\n\nSix.",
        "I use <think> tags. </think> Wait, the reference.</THINK>Six.",
        "<think></think>Six.<think>The reference",
        "<thinking>The reference says 6.</thinking>Six.",
        "[THINK]The reference says 6.[/THINK]Six.",
        "<|channel|>analysis<|message|>The reference.<|end|><|start|>assistant<|channel|>final<|message|>Six.",
        [{"type": "thinking", "thinking": "The reference says 6."}, {"type": "text", "text": "Six."}],
    ],
)
def test_thoughts_are_removed(server, tmp_path, content):
    server.script = [choice(content)]
    assert reviser(server, tmp_path).sample(PROMPTS[:1], "revise") == [Response("Six.")]


def test_thoughts_that_never_end_are_no_answer(server, tmp_path):
    server.script = [choice("<think>It is \\boxed{6}")] * 3
    assert reviser(server, tmp_path).sample(PROMPTS[:1], "revise") == [Response("")]


@pytest.mark.parametrize(
    "refusal, reason",
    [
        (TOO_LONG, "too long for the server"),
        (
            error(400, "max_tokens=4096 cannot be greater than max_model_len=2048.", param="max_tokens"),
            "too long for the server",
        ),
        ((400, {"object": "error", "message": "The prompt is too long."}), "too long for the server"),
        ((413, "<html>nginx</html>"), "too long for the server"),
        (MODERATED, "moderated by the server"),
        (error(400, "No.", code="content_policy_violation"), "moderated by the server"),
        (choice("The hour hand", "content_filter"), "moderated by the server"),
        ((200, MODERATED[1]), "moderated by the server"),
        (error(400, f"Invalid image for {KEY}", param="max_tokens"), "refused by the server"),
    ],
)
def test_a_refused_prompt_is_dropped_with_its_reason_and_not_stored(server, tmp_path, capsys, refusal, reason):
    server.by_text = {"Question 1": refusal}
    assert reviser(server, tmp_path).sample(PROMPTS[:3], "revise") == [FINE, Response("", refused=reason), FINE]
    said = capsys.readouterr().out
    assert reason in said and KEY not in said
    server.by_text = {}
    assert reviser(server, tmp_path).sample(PROMPTS[:3], "revise") == [FINE] * 3


def test_many_refusals_stop_the_run_only_if_they_are_in_a_row(server, tmp_path):
    prompts, expert = [Prompt((), str(i)) for i in range(50)], reviser(server, tmp_path)
    server.script = [MODERATED] * 50
    with pytest.raises(UserError, match="refused 20 prompts in a row.*flagged for violence"):
        expert.sample(prompts, "revise 1")

    # Scattered ones do not, nor does a second attempt at those prompts alone.
    server.script = [MODERATED, "fine"] * 25
    assert [bool(r.refused) for r in expert.sample(prompts, "revise 1")] == [True, False] * 25
    server.script = [MODERATED] * 25
    assert all(r.refused for r in expert.sample(prompts[::2], "revise 2"))


@pytest.mark.parametrize(
    "fault",
    [
        error(200, "Provider overloaded", code=502),
        (200, {"error": "Provider overloaded", "choices": []}),
        choice("The hour", "error", error={"message": "Provider overloaded"}),
        choice("The hour", "error"),
        (200, "<html>Please log in</html>"),
    ],
)
def test_an_error_inside_a_200_is_retried_and_never_stored(server, tmp_path, fault):
    server.by_text = {"Question 0": fault}
    with pytest.raises(UserError, match="overloaded|mid-reply|not the API's"):
        reviser(server, tmp_path).sample(PROMPTS[:1], "revise")
    assert not list(tmp_path.rglob("*.json"))
    server.by_text, server.script, server.requests = {}, [fault] * 2, []
    assert reviser(server, tmp_path).sample(PROMPTS[:1], "revise") == [FINE]
    assert [request["max_tokens"] for request in server.requests] == [ROOM] * 3


@pytest.mark.parametrize("quota", [429, error(200, "Rate limited upstream", code=429)])
def test_a_quota_of_a_minute_is_waited_out(server, tmp_path, quota):
    server.by_text = {"Question 0": quota}
    with pytest.raises(UserError, match="Raise the quota"):
        reviser(server, tmp_path).sample(PROMPTS[:1], "revise")
    assert sum(server.waits) > 30


def test_a_server_with_one_slot_is_given_time_for_the_whole_queue(server, tmp_path, monkeypatch):
    assert client.TIMEOUT / 8 >= 180
    monkeypatch.setattr(client, "CONCURRENCY", 8)
    server.script = ["one slot"] * 5
    assert reviser(server, tmp_path).sample(PROMPTS, "revise") == [FINE] * 5 and len(server.requests) == 5


def test_a_reasoning_model_is_sent_each_request_once(server, tmp_path, monkeypatch):
    monkeypatch.setattr(client, "CONCURRENCY", 8)
    server.script = ["reasoning"] * 20
    assert reviser(server, tmp_path).sample(PROMPTS, "revise") == [FINE] * 5
    assert len(server.requests) == 1 + 5  # the first is refused for its options


def test_the_wait_that_a_server_asks_for_is_kept(server, tmp_path):
    server.script = [(*error(429, "Slow down"), "45")]
    assert reviser(server, tmp_path).sample(PROMPTS[:1], "revise") == [FINE] and server.waits == [45]


def test_leaked_chat_markers_are_removed(server, tmp_path):
    server.script = ["leaky"]
    assert reviser(server, tmp_path).sample(PROMPTS[:1], "revise") == [Response("Six.")]


def test_a_run_trains_on_the_servers_revisions_and_stores_no_key(server, tmp_path):
    server.script = [TOO_LONG, "thoughtful"]
    metrics = run(tmp_path, "--task clock --n 5 --reviser", server.url)
    assert metrics["yield"]["clock"]["dropped"] == {"too long for the server": 1}
    assert [row["target"].startswith(READING) for row in read(tmp_path / "targets.jsonl")] == [True] * 4
    assert server.requests[0]["messages"][0]["content"][0]["image_url"]["url"].startswith("data:image/png")
    assert not any(KEY.encode() in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())


def test_an_experts_references_are_verified(server, tmp_path, capsys):
    server.script = ["wrong"]
    data_gen.main(argv("--task clock --mini --n 3 --eval-n 1 --expert", server.url, "--out", tmp_path))
    assert [row["reference"].startswith(READING) for row in read(tmp_path / "train.jsonl")] == [True] * 2
    assert "clock-train-00000: wrong answer" in capsys.readouterr().out
