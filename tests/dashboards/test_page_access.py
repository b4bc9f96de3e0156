"""Tokens, origins, health and metrics, over real connections on loopback."""

import asyncio
import http.client
import json
import logging
import shutil
import socket
import subprocess
from pathlib import Path

import click
import pytest
from click.testing import CliRunner
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families
from tornado.httpclient import HTTPClientError, HTTPRequest
from tornado.websocket import websocket_connect

from bandwatch.dashboards._cli._page_options import page_options
from bandwatch.dashboards._page._server._access import Access, FailedLogins, Right
from bandwatch.dashboards._page._server._server import PageServer
from bandwatch.monitor._loop._monitor import Monitor
from bandwatch.solver._core._errors import InputError
from tests import rig
from tests.dashboards.page_support import Beamline, opened
from tests.support import eventually, missing

VIEW, CONTROL, WRONG = "token-for-viewing", "token-for-control", "token-that-is-wrong"
TOKENS = Access(VIEW, CONTROL)
PAUSE = {"order": {"command": "pause"}}


@pytest.fixture
def monitor():
    return Beamline().monitor


def bearer(token):
    return {"Authorization": f"Bearer {token}"} if token else {}


def get(server, path, headers=None):
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=60)
    try:
        connection.request("GET", path, headers=headers or {})
        response = connection.getresponse()
        return response.status, response.read().decode(), response.headers
    finally:
        connection.close()


def talk(server, *messages, headers=None, path="/ws"):
    """The answers to ``messages``, or the status with which the websocket was refused."""

    async def exchange():
        try:
            request = HTTPRequest(f"ws://127.0.0.1:{server.port}{path}", headers=headers)
            link = await websocket_connect(request)
        except HTTPClientError as error:
            return error.code
        answers = []
        for message in messages:
            await link.write_message(message if isinstance(message, str) else json.dumps(message))
            answers.append(json.loads(await link.read_message()))
        link.close()
        await link.read_message()
        return answers

    return asyncio.run(exchange())


def test_a_missing_or_wrong_token_is_refused_everywhere_and_never_logged(monitor, caplog):
    caplog.set_level(logging.DEBUG)
    with PageServer(monitor, port=0, access=TOKENS) as server:
        for token, status in ((None, 401), (WRONG, 403)):
            assert get(server, "/", bearer(token))[0] == status
            assert get(server, "/metrics", bearer(token))[0] == status
            assert talk(server, headers=bearer(token)) == status
        assert get(server, f"/?token={WRONG}")[0] == 403
        assert talk(server, path=f"/ws?token={WRONG}") == 403
        assert talk(server, headers={"Cookie": f"bandwatch-{server.port}={VIEW}"}) == 401
        assert get(server, f"/metrics?token={VIEW}")[0] == 200
        assert get(server, f"/nothing?token={VIEW}")[0] == 404
        assert get(server, f"/static/bokeh.min.js?token={VIEW}")[0] == 200
        assert get(server, "/healthz")[0] == 200
    assert "refused a wrong token" in caplog.text
    assert "token-" not in caplog.text + repr(TOKENS)


@pytest.mark.parametrize("as_cookie", [False, True])
def test_guessing_is_cut_off_but_a_browser_that_has_signed_in_is_not(monitor, as_cookie):
    with PageServer(monitor, port=0, access=TOKENS) as server:
        signed_in = {"Cookie": get(server, f"/?token={VIEW}")[2]["Set-Cookie"].split(";")[0]}
        guesses = [
            {"Cookie": f"bandwatch-{server.port}={n}"} if as_cookie else bearer(WRONG)
            for n in range(12)
        ]
        answers = [get(server, "/metrics", guess)[0] for guess in guesses]
        assert answers == [401 if as_cookie else 403] * 10 + [429] * 2
        status, text, headers = get(server, f"/?token={CONTROL}")
        assert (status, headers["Retry-After"], "Wait a minute" in text) == (429, "60", True)
        assert talk(server, headers=bearer(CONTROL)) == 429
        assert get(server, "/metrics", signed_in)[0] == get(server, "/healthz")[0] == 200


def test_wrong_attempts_count_by_address_for_a_minute_and_an_old_cookie_once():
    clock = rig.Clock()
    attempts = FailedLogins(clock)
    for _ in range(10):
        attempts.fail("guesser", False, None)
        attempts.fail("wall", False, "outdated")
    assert (attempts.allowed("guesser", False), attempts.allowed("wall", False)) == (False, True)
    for address in range(1000):
        attempts.fail(str(address), False, None)
    assert (attempts.allowed("wall", False), attempts.allowed("wall", True)) == (False, True)
    clock.sleep(61)
    assert attempts.allowed("guesser", False)


def test_a_token_in_the_address_is_swapped_for_a_cookie(monitor):
    with PageServer(monitor, port=0, access=TOKENS) as server:
        status, _, headers = get(server, f"/?token={VIEW}")
        assert (status, headers["Location"]) == (303, "./")
        assert "HttpOnly" in headers["Set-Cookie"]
        assert VIEW not in headers["Set-Cookie"]
        cookie = {"Cookie": headers["Set-Cookie"].split(";")[0]}
        assert "Sign in to control" in get(server, "/", cookie)[1]
        assert talk(server, {}, headers=cookie)[0]["status"]["texts"]["state"] == "waiting"


@pytest.mark.parametrize(
    ("access", "token", "path", "obeyed"),
    [
        (Access(), None, "/ws", True),
        (Access(), None, "/ws?read-only", False),
        (Access(read_only=True), None, "/ws", False),
        (TOKENS, VIEW, "/ws", False),
        (TOKENS, CONTROL, "/ws", True),
        (Access(VIEW), VIEW, "/ws", False),
        (Access(VIEW, CONTROL, read_only=True), CONTROL, "/ws", False),
        (Access(control_token=CONTROL, insecure=True), None, "/ws", False),
    ],
)
def test_the_server_itself_decides_who_may_control(monitor, access, token, path, obeyed):
    with PageServer(monitor, port=0, access=access) as server:
        (answer,) = talk(server, PAUSE, headers=bearer(token), path=path)
    monitor.feed()
    assert answer == ({"accepted": 1} if obeyed else {"refused": "this page is read-only"})
    assert (monitor.status().state == "paused") == obeyed


def test_the_websocket_checks_its_origin(monitor):
    with PageServer(monitor, port=0, access=Access(origins=("https://wall.test",))) as server:
        here = f"127.0.0.1:{server.port}"
        for origin, host, allowed in (
            (f"http://{here}", here, True),
            ("http://localhost:8000", "localhost:8000", True),  # through a tunnel
            ("https://wall.test", here, True),
            ("http://wall.test", here, False),
            ("http://127.0.0.1:1", here, False),
            ("http://other.test", here, False),
            ("http://other.test", "other.test", False),  # a foreign name for this machine
            ("null", here, False),
        ):
            answer = talk(server, headers={"Origin": origin, "Host": host})
            assert answer == ([] if allowed else 403), origin
    assert TOKENS.allows_origin("https://beamline.test", "beamline.test")
    assert not TOKENS.allows_origin("https://other.test", "beamline.test")


def test_bad_messages_are_refused_and_do_no_harm(monitor):
    bad = ["", "[", '{"show": {"energy": NaN}}', {"order": {"command": "explode"}}, {"what": 1}]
    with PageServer(monitor, port=0) as server:
        *refusals, answer = talk(server, *bad, {"show": {"panels": ["cut", "no such panel"]}})
    assert all(set(refusal) == {"refused"} for refusal in refusals)
    assert {*answer["panels"], *answer["busy"]} == {"cut"}


def test_a_viewer_that_never_reads_holds_up_nobody_and_leaves_nothing_behind():
    beamline = Beamline()
    beamline.measure()

    async def stall(server):
        link = await websocket_connect(f"ws://127.0.0.1:{server.port}/ws")
        # Far more in answers than the buffers between the two can hold.
        for n in range(600):
            link.write_message(json.dumps({"show": {"panels": ["surfaces"], "past": n}}))
        (answer,) = await asyncio.to_thread(talk, server, {})
        link.protocol.stream.close()
        return answer

    with PageServer(beamline.monitor, port=0) as server:
        assert asyncio.run(stall(server))["status"]["texts"]["state"] == "live"
        eventually(lambda: "bandwatch_viewers 0.0" in get(server, "/metrics")[1])


def test_an_address_beyond_loopback_needs_a_token_or_the_opt_out(monitor):
    for address in ("0.0.0.0", "", "::", "beamline.test"):
        with pytest.raises(InputError, match=r"needs a token.*--insecure"):
            PageServer(monitor, address=address)
        for access in (TOKENS, Access(insecure=True)):
            access.check_address(address)
    assert Access(control_token=CONTROL).right() is Right.NONE
    assert Access(VIEW, insecure=True).right() is Right.NONE


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"view_token": ""}, "at least 8"),
        ({"control_token": "two words here"}, "one word"),
        ({"view_token": VIEW, "control_token": VIEW}, "must differ"),
        ({"origins": ("*",)}, "no origin"),
    ],
)
def test_unusable_access_is_named(given, reason):
    with pytest.raises(InputError, match=reason):
        Access(**given)


def test_tokens_come_from_a_file_or_the_environment(monitor, tmp_path):
    @click.command()
    @page_options
    def command(page):
        with page.server(monitor) as server:
            for token in (None, VIEW, CONTROL):
                click.echo(talk(server, PAUSE, headers=bearer(token)))

    path = tmp_path / "view.token"
    path.write_text(f"{VIEW}\r\n", encoding="utf-16")
    words, env = ["--port=0", f"--view-token-file={path}"], {"BANDWATCH_CONTROL_TOKEN": CONTROL}
    nobody, viewer, operator = CliRunner().invoke(command, words, env=env).stdout.splitlines()
    assert (nobody, "refused" in viewer, "accepted" in operator) == ("401", True, True)
    path.write_text("\n")
    assert isinstance(CliRunner().invoke(command, words).exception, InputError)


def test_a_taken_port_is_named_and_a_closed_one_is_free_again(monitor):
    with PageServer(monitor, port=0) as first:
        assert get(first, "/healthz")[0] == 200
        with pytest.raises(InputError, match=f"port {first.port} is already in use"):
            PageServer(monitor, port=first.port).__enter__()
    with PageServer(monitor, port=first.port, prefix="bl/2/") as second:
        assert second.url == f"http://127.0.0.1:{first.port}/bl/2/"
        assert get(second, "/bl/2")[2]["Location"] == "/bl/2/"
        assert get(second, "/bl/2/healthz")[0] == 200


def test_health_and_metrics_follow_the_monitor():
    beamline = Beamline(charging=2)
    row = beamline.measure(3).row
    with PageServer(beamline.monitor, port=0) as server:
        health = json.loads(get(server, "/healthz")[1])
        families = text_string_to_metric_families(get(server, "/metrics")[1])
    assert health == {"version": 1, "state": "alarm", "healthy": True}
    samples = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
    received = beamline.monitor.status().counters.received
    assert samples["bandwatch_events_received_total",] == received
    assert samples["bandwatch_shift_ev",] == pytest.approx(row.drift.shift)
    assert (samples["bandwatch_state", "alarm"], samples["bandwatch_state", "live"]) == (1, 0)


def test_a_failing_solver_fails_the_health_check_and_is_shown():
    class Broken:
        def fit(self, counts):
            raise RuntimeError("no luck")

    beamline = Beamline()
    settings, seed = beamline.monitor.settings, beamline.crystal.seed
    beamline.monitor = Monitor(settings, seed, make_tracker=lambda problem, start: Broken())
    beamline.measure()
    with PageServer(beamline.monitor, port=0) as server:
        assert get(server, "/healthz")[0] == 503
        assert "no luck" in talk(server, {})[0]["status"]["texts"]["message"]


@pytest.fixture
def nginx(tmp_path):
    """Starts deploy/nginx.conf, with only its ports and paths changed, and gives its port."""
    program = shutil.which("nginx") or shutil.which("/usr/sbin/nginx")
    if not (program and shutil.which("openssl")):
        missing("nginx or openssl is not installed")
    processes = []

    def start(upstream):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        words = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key.pem"
        subprocess.run(
            [*words.split(), "-out", "certificate.pem"],
            cwd=tmp_path,
            check=True,
            capture_output=True,
        )
        site = (Path(__file__).parents[2] / "deploy" / "nginx.conf").read_text()
        site = site.replace("listen 443", f"listen 127.0.0.1:{port}")
        site = site.replace("127.0.0.1:5006", f"127.0.0.1:{upstream}")
        for folder in ("/etc/ssl/bandwatch", "/var/log/nginx"):
            site = site.replace(folder, str(tmp_path))
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        scratch = "".join(f"{kind}_temp_path {tmp_path / kind};" for kind in kinds)
        main = f"daemon off; master_process off; pid {tmp_path}/pid; events {{}}"
        (tmp_path / "nginx.conf").write_text(f"{main} http {{ access_log off; {scratch}\n{site} }}")
        processes.append(subprocess.Popen([program, "-e", "stderr", "-c", tmp_path / "nginx.conf"]))
        eventually(lambda: (tmp_path / "pid").exists() or processes[0].poll() is not None)
        return port

    yield start
    for process in processes:
        process.terminate()
        process.wait()


@pytest.mark.browser
def test_signing_in_and_steering_through_a_real_nginx(browser, nginx, tmp_path):
    beamline = Beamline()
    beamline.measure()
    with PageServer(beamline.monitor, port=0, access=TOKENS, prefix="/bandwatch") as server:
        url = f"https://localhost:{nginx(server.port)}/bandwatch"
        with opened(browser, url, tolerated=("status of 401", "status of 403")) as tab:
            page = tab.page

            def sign_in(token):
                page.get_by_label("Token").fill(token)
                page.get_by_role("button", name="Open the page").click()

            sign_in(WRONG)
            expect(page.locator("body")).to_contain_text("That token was refused", timeout=60_000)
            page.goto(f"{url}/?token={VIEW}")
            tab.until("gallery", "model('image').data.image.length == 2")
            assert page.url == f"{url}/"
            page.get_by_role("link", name="Sign in to control").click()
            sign_in(CONTROL)
            page.wait_for_selector("body[data-state=live]")
            page.get_by_role("button", name="Controls").click()
            page.get_by_role("button", name="Pause").click()
            eventually(
                lambda: beamline.monitor.feed() or beamline.monitor.status().state == "paused"
            )
            assert page.context.cookies()[0]["secure"]
    assert "token-" not in (tmp_path / "bandwatch.log").read_text()
