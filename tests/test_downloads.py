"""Linked images, against a local site that fails in each of the ways that real ones do."""

import hashlib
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import datasets
import pytest
from conftest import ROOT, found, read

import data_gen
import records
from settings import Settings
from sources import image_cells as downloads
from terminal import UserError

PICTURES = [(ROOT / f"tests/data/tables/split-column/{i}.png").read_bytes() for i in range(8)]
PAGE = b"<html>Sign in to use this network</html>"
PASSING = {  # status, headers, body
    **{str(status): (status, {}, b"") for status in (400, 401, 403, 407, 408, 429, 451, 500, 503, 511)},
    "cut off": (200, {"Content-Length": str(len(PICTURES[0]))}, PICTURES[0][:100]),
    "cut off, with no length": (200, {}, PICTURES[0][:100]),
    "cut off in a chunk": (200, {"Transfer-Encoding": "chunked"}, b"ff\r\n" + PICTURES[0][:100]),
    "empty": (200, {}, b""),
    "login page": (200, {}, PAGE),
    "sent to a login page": (302, {"Location": "/login"}, b""),
    "sent to a page that is missing": (302, {"Location": "/nowhere"}, b""),
    "hung up": (None, {}, b""),
}
LASTING = {
    "dead link (404)": (404, {}, b""),
    "dead link (410)": (410, {}, b""),
    "has changed": (200, {}, PICTURES[7]),
    "over the limit": (200, {}, bytes(5000)),
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        self.server.agent = self.headers["User-Agent"]
        status, headers, body = self.server.faults.get(self.path) or self.server.pages.get(self.path, (404, {}, b""))
        if status:
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def site():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as site:
        site.pages = {f"/{i}.png": (200, {}, data) for i, data in enumerate(PICTURES)} | {"/login": (200, {}, PAGE)}
        site.faults, site.asked, site.url = {}, [], f"http://127.0.0.1:{site.server_port}"
        threading.Thread(target=site.serve_forever, args=(0.005,), daemon=True).start()
        yield site
        site.shutdown()


def pixmo_rows(site, hashes=True):
    return [
        {"image_url": f"{site.url}/{i}.png", "label": "dots", "count": i}
        | ({"image_sha256": hashlib.sha256(PICTURES[i]).hexdigest()} if hashes else {})
        for i in range(4)
    ]


def counts(folder, rows, run, cache="cache"):
    """The answers that a run gets. It remembers its links, as its folder does."""
    (folder / "t.json").write_text(json.dumps(rows))
    s = Settings(task=("counting",), data=(folder / "t.json",), eval_n=1, yield_only=True)
    data = data_gen.gather(s, folder / cache, read(folder / run) if (folder / run).exists() else {})
    records.write_json(folder / run, data.links)
    return "".join(sorted(example.answer for example in data.train["counting"] + data.test["counting"]))


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    monkeypatch.setattr(time, "sleep", (seconds := []).append)
    return seconds


def test_a_host_that_limits_its_rate_is_waited_for(site, tmp_path, monkeypatch):
    site.faults = {"/0.png": (429, {"Retry-After": "7"}, b"")}
    waits = []
    monkeypatch.setattr(time, "sleep", lambda seconds: waits.append(seconds) or site.faults.clear())
    assert counts(tmp_path, pixmo_rows(site), "run") == "0123" and waits == [7]


@pytest.mark.parametrize("hashes", [True, False])
@pytest.mark.parametrize("fault", PASSING)
def test_a_passing_fault_costs_only_the_run_that_met_it(site, tmp_path, fault, hashes):
    rows = pixmo_rows(site, hashes)
    site.faults = {"/0.png": PASSING[fault]}
    assert counts(tmp_path, rows, "first") == "123"
    site.faults, site.asked = {}, []
    assert counts(tmp_path, rows, "second") == "0123"
    assert counts(tmp_path, rows, "first") == "123"
    assert site.asked == ["/0.png"]


@pytest.mark.parametrize("fault", LASTING)
def test_a_lasting_fault_is_not_asked_about_again(site, tmp_path, capsys, monkeypatch, fault):
    monkeypatch.setattr(downloads, "MAX_DOWNLOAD", 4000)
    site.faults = {"/0.png": LASTING[fault]}
    for run in ("first", "second"):
        assert counts(tmp_path, pixmo_rows(site), run) == "123"
        assert fault in capsys.readouterr().out
    assert len(site.asked) == 4


def test_a_picture_from_a_login_page_is_no_changed_image(site, tmp_path):
    site.faults = {"/0.png": (302, {"Location": "/7.png"}, b"")}
    assert counts(tmp_path, pixmo_rows(site), "first") == "123"
    site.faults = {}
    assert counts(tmp_path, pixmo_rows(site), "second") == "0123"


def test_a_reply_that_drags_on_is_given_up(site, tmp_path, monkeypatch):
    monkeypatch.setattr(downloads, "_DEADLINE", -1)
    with pytest.raises(UserError, match="failed this time"):
        downloads.download(f"{site.url}/0.png", None, tmp_path)


def test_a_run_that_could_not_begin_remembers_nothing(site, tmp_path):
    site.faults = dict.fromkeys(site.pages, PASSING["login page"])
    with pytest.raises(UserError, match="not usable"):
        counts(tmp_path, pixmo_rows(site), "run")
    site.faults = {}
    assert counts(tmp_path, pixmo_rows(site), "run") == "0123"


def test_a_run_waits_for_an_image_that_it_began_with(site, tmp_path):
    assert counts(tmp_path, pixmo_rows(site), "run") == "0123"
    site.faults = {"/0.png": PASSING["503"]}
    with pytest.raises(UserError, match="began with.*503"):
        counts(tmp_path, pixmo_rows(site), "run", cache="emptied")
    site.faults = {}
    assert counts(tmp_path, pixmo_rows(site), "run", cache="emptied") == "0123"


def test_pixmo_gives_references_from_its_points(site, tmp_path, capsys):
    rows = [row | {"points": {"x": [62.0] * row["count"], "y": [2.0] * row["count"]}} for row in pixmo_rows(site)]
    rows[0]["image_url"] = (ROOT / "tests/data/tables/price/0.png").as_uri()
    datasets.Dataset.from_list(rows).to_parquet(tmp_path / "pixmo.parquet")
    kept = found(tmp_path / "pixmo.parquet", "counting")
    assert [example.answer for example in kept] == list("123")
    assert all("top right" in example.reference for example in kept)
    assert "not an http" in capsys.readouterr().out
    assert site.agent.startswith("ReDraft/")


def test_links_serve_wherever_paths_do(site, tmp_path):
    site.pages["/%C3%A9t%C3%A9%20a,b.png"] = site.pages["/1.png"]
    links = [f"{site.url}/0.png", f"{site.url}/été a,b.png"]
    items = [*({"type": "image_url", "image_url": {"url": link}} for link in links), {"type": "text", "text": "Alike?"}]
    rows = [
        {"images": links, "question": "Alike?"},
        {"images": "|".join(links), "question": "Alike?"},
        {"messages": [{"role": "user", "content": items}]},
        {"image_url": links, "filename": "as it was called.png", "question": "Alike?"},
    ]
    (tmp_path / "t.json").write_text(json.dumps([row | {"answer": "no"} for row in rows]))
    assert [[path.read_bytes() for path in example.images] for example in found(tmp_path / "t.json")] == [
        PICTURES[:2]
    ] * 4
