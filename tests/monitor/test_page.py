import json
import signal
import socket
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from fho.report.live import rounded
from tests.monitor.harness import MONOD, append, states, wait_for


def ask(address, path, method="GET", **headers):
    connection = HTTPConnection(urlsplit(address).netloc, timeout=30)
    try:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def state(address):
    return json.loads(ask(address, "/state.json")[1], parse_constant=pytest.fail)


def test_it_serves_the_latest_row_and_nothing_else(run, out, command):
    address = command("monitor", MONOD, run, "--method", "asymptotic", "--port", 0, "--out", out).address
    wait_for(lambda: state(address).get("t") == 10)
    latest = state(address)
    assert latest.pop("fho.monitor")["rows"] == 11
    assert latest.pop("delta") is None
    assert latest == pytest.approx(states(out).iloc[-1].drop("delta").to_dict(), rel=1e-14)
    for path in ("/states.csv", "/monitor.json", "/../live/run.csv"):
        assert ask(address, path)[0] == 404
    for path in ("/", "/state.json", "/view.json"):
        assert ask(address, path)[0] == ask(address, path, Host="localhost")[0] == 200
        assert ask(address, path, Host="elsewhere.example")[0] == 400
        assert ask(address, path, "POST")[0] == 405


def test_a_port_in_use(run, out, command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        monitor = command("monitor", MONOD, run, "--port", taken.getsockname()[1], "--out", out)
        assert monitor.end() == 2
    assert "in use" in monitor.output and not out.exists()


@pytest.mark.parametrize(
    ("value", "sd", "size", "shown"),
    [
        (2.8731, 0.4812, 3, ("2.87", "0.48")),
        (2.233e-05, 0.012, 10, ("0.000", "0.012")),
        (-2.233e-05, 1e-6, 10, ("0.000", "< 0.001")),
        (2.233e-05, 1.1e-6, 3e-5, ("2.23e-5", "0.11e-5")),
        (1.2345e7, 4.56e5, 1.3e7, ("1.234e7", "0.046e7")),
        (12345.6, 789, 2e4, ("12350", "790")),
        (1.23456, 0, 1.3, ("1.235", "")),
        (1.23456, float("inf"), 1.3, ("1.235", "")),
        (0, 0, 0, ("0", "")),
        (float("nan"), 1, 1, ("–", "")),
    ],
)
def test_a_tile_is_rounded_to_its_sd(value, sd, size, shown):
    assert rounded(value, sd, size) == shown


def test_the_page_in_chromium(browser, tmp_path, out, lines, command):
    from playwright.sync_api import expect

    # A file's name cannot hold a slash, so the whole tag goes into the formulation's name and into a bad cell.
    run = tmp_path / "<b>x.csv"
    names = "--set", "name=<b>x</b>", "--set", "species.X.unit=<b>x</b>"
    arguments = "monitor", MONOD, run, "--method", "hybrid", *names, "--out", out
    monitor = command(*arguments, "--port", 0)
    page, errors, asked = browser.new_page(), [], []
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: asked.append(request.url))
    expect.set_options(timeout=60_000)
    page.goto(monitor.address)
    page.evaluate("window.notReloaded = true")
    expect(page.locator("#waiting")).to_be_visible()

    run.write_text("".join(lines[:11]))
    expect(page.locator("#time")).to_have_text("t = 10 h")
    append(run, "10.5,<b>x</b>\n" + "".join(lines[11:]))
    expect(page.locator("#time")).to_have_text("t = 20 h")
    expect(page.locator("#sensors")).to_contain_text("S20")
    ends = "Object.fromEntries(document.querySelectorAll('.plot')[1].data?.map(d => [d.name, d.x.at(-1)]) ?? [])"
    wait_for(lambda: page.evaluate(ends).get("estimate") == 20)
    assert page.evaluate(ends)["forecast"] == 24
    last = states(out).iloc[-1]
    expect(page.locator("#now dd").nth(1)).to_contain_text(rounded(last["X"], last["X_sd"], last["X"])[0])
    expect(page.locator("#dated")).to_be_hidden()
    expect(page.locator("#delta")).to_have_text(f"{states(out)['delta'].iloc[-1]:.2f}")
    expect(page.locator("#unknowns")).to_contain_text("mu_max")
    expect(page.locator("#age")).to_contain_text("s ago")
    expect(page.locator("#run")).to_have_text("<b>x")
    for part in ("#about", "#warnings", "#now", "#states"):
        expect(page.locator(part)).to_contain_text("<b>x</b>")
    assert page.locator("b").count() == 0
    page.screenshot(path=tmp_path / "live.png", full_page=True)
    assert errors == [] and all(url.startswith(monitor.address) for url in asked)

    monitor.end(signal.SIGKILL)
    expect(page.locator("#gone")).to_be_visible()
    command(*arguments, "--port", urlsplit(monitor.address).port)
    expect(page.locator("#gone")).to_be_hidden()
    assert page.evaluate("window.notReloaded")
    page.close()
