"""The command, and who may see what."""

import json
import shutil
import signal
import subprocess
import urllib.request

import psutil
import pytest

from tests.running import COMMAND, command
from tests.viewer.serving import IHC, SEGMENTED
from tilegraph.errors import InputError
from tilegraph.viewer.server import Server


def test_the_command_prints_its_url_listens_on_loopback_and_stops_quietly():
    line = [*COMMAND, "view", str(SEGMENTED), "--no-browser"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as view:
        try:
            url = view.stdout.readline().strip()
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            assert b"<canvas" in direct.open(url).read()
            sockets = psutil.Process(view.pid).net_connections()
            assert [s.laddr.ip for s in sockets if s.status == "LISTEN"] == ["127.0.0.1"]
        finally:
            view.send_signal(signal.SIGINT)
        rest, messages = view.communicate()
    assert (view.returncode, rest) == (130, "")
    assert "--image IN" in messages
    assert "Traceback" not in messages and "resume" not in messages


def test_a_path_that_is_not_there_is_bad_input(tmp_path):
    done = command("view", tmp_path / "nothing", "--no-browser")
    assert (done.returncode, done.stdout) == (2, "")
    assert "nothing: no such file" in done.stderr


def test_a_port_in_use_is_bad_input(serve):
    server = serve(IHC).server
    with pytest.raises(InputError, match=f"--port {server.port}: "):
        Server(server.catalogue, server.port)


def test_everything_needs_the_token(serve):
    served, other = serve(IHC), serve(IHC)
    token = served.server.token
    for wrong in ("", "/", f"/{token[:-1]}", f"/{token}x", f"/{other.server.token}", "/%C3%A9"):
        for name in ("", "view", "view.js"):
            assert served.request(f"{wrong}/{name}").status == 403
    assert served.request(f"/{token}/view").status == 200
    assert served.request(f"/{token}").getheader("Location") == f"/{token}/"
    assert served.request(f"/{token}/view", "DELETE").status == 405


def test_the_url_for_a_browser_works_once(serve):
    served = serve(IHC)
    path = served.server.single_use_url().partition(str(served.server.port))[2]
    assert served.server.token not in path
    assert served.request(path).getheader("Location") == f"/{served.server.token}/"
    assert served.request(path).status == 403


def test_the_host_must_be_this_machine_on_any_port(serve):
    served = serve(IHC)
    statuses = {"localhost:9000": 200, "127.0.0.1": 200, "[::1]:80": 200}
    statuses |= {"site.example": 403, "localhost.site.example": 403, "127.0.0.1.example:80": 403}
    for host, status in statuses.items():
        assert served.request(f"/{served.server.token}/view", Host=host).status == status, host


def test_nothing_else_is_served(serve, tmp_path):
    out = shutil.copytree(SEGMENTED, tmp_path / "out")
    (out / "notes.txt").write_text("private")
    (tmp_path / "report.html").write_text("private")
    served = serve(out)
    for name in (
        "notes.txt",
        "../report.html",
        "../server.py",
        "%2e%2e/server.py",
        f"{out}/notes.txt",
    ):
        assert served.get(name).status == 404, name
    summary = json.loads((out / "summary.json").read_text())
    summary["tilegraph"]["files"][-1] = "../report.html"
    (out / "summary.json").write_text(json.dumps(summary))
    with pytest.raises(InputError):
        serve(out)


def test_the_browser_is_told_to_keep_nothing_and_to_load_nothing_else(serve):
    served = serve(SEGMENTED, IHC)
    page = served.get("")
    assert page.getheader("Cache-Control") == "no-store"
    assert page.getheader("Referrer-Policy") == "no-referrer"
    assert page.getheader("Content-Security-Policy").startswith("default-src 'self';")
    assert served.get("report.html").getheader("Content-Security-Policy").startswith("sandbox;")


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"layer": 9}, 404),
        ({"level": 40}, 404),
        ({"level": -1}, 404),
        ({"row": -1}, 404),
        ({"slide": 1}, 404),
        ({"windows": "7:0:1:FFFFFF"}, 404),
        ({"windows": "0:0:nan:FFFFFF"}, 400),
        ({"column": "x"}, 400),
    ],
)
def test_a_wrong_request_is_refused(serve, change, status):
    query = {"layer": 0, "level": 0, "row": 0, "column": 0} | change
    assert serve(IHC).get("tile", **query).status == status
