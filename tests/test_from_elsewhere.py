"""Adapters, models and the hub's answers, as other tools leave them."""

import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from conftest import command, load
from safetensors.torch import load_file, save_file

from settings import MINI
from terminal import UserError


def test_an_adapter_with_the_older_names_of_qwen_s_layers_loads(tmp_path):
    trained = load(MINI)
    trained.save_adapter(tmp_path)
    file = tmp_path / "adapter_model.safetensors"
    older = {
        name.replace(".model.language_model.", ".model.").replace(".model.model.visual.", ".model.visual."): weight
        for name, weight in load_file(file).items()
    }
    assert not older.keys() & load_file(file)
    save_file(older, file)
    loaded = load(MINI, trained=False, adapter=tmp_path).adapter()
    assert all(weight.equal(loaded[name]) for name, weight in trained.adapter().items())


def test_a_missing_processor_file_is_named(tmp_path):
    (shutil.copytree(MINI, tmp_path / "model") / "processor_config.json").unlink()
    with pytest.raises(UserError, match="neither preprocessor_config.json nor processor_config.json. Copy"):
        load(tmp_path / "model")


class Hub(BaseHTTPRequestHandler):
    def do_GET(self):
        status, code = {"gated": (401, "GatedRepo"), "mistyped": (404, "RepoNotFound"), "busy": (429, "")}[
            self.path.split("/")[4]
        ]
        self.send_response(status)
        self.send_header("X-Error-Code", code)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.mark.parametrize(
    "name, cause", [("gated", "Accept its terms"), ("mistyped", "Check the spelling"), ("busy", "limited your rate")]
)
def test_each_refusal_of_the_hub_gets_its_own_cause(tmp_path, name, cause):
    with HTTPServer(("127.0.0.1", 0), Hub) as hub:
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        mock = {"HF_ENDPOINT": f"http://127.0.0.1:{hub.server_port}", "HF_HUB_OFFLINE": "0", "HF_HOME": str(tmp_path)}
        done = command(["-c", f"import model_files; model_files.config_of('someone/{name}')"], **mock)
        hub.shutdown()
    assert cause in done.stderr.splitlines()[-1]
