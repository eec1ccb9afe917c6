"""The web page in a browser. All tests share one server."""

# ruff: noqa: F811

import os
import re
import socket
import subprocess
from pathlib import Path
from typing import NamedTuple

import httpx
import numpy as np
import pandas as pd
import psutil
import pytest
import sounds
from browsing import needs_chromium, page  # noqa: F401
from commands import COMMAND, wait_for
from playwright.sync_api import expect

import bgsnmf
from bgsnmf.tasks.scores import si_sdr

pytestmark = [needs_chromium, pytest.mark.slow]


class Server(NamedTuple):
    address: str
    process: psutil.Process
    library: Path

    def is_busy(self):
        return self.process.cpu_percent(0.5) > 15


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def upload(page, box, path):
    page.locator(f"{box} input[type=file]").first.set_input_files(path)
    expect(page.locator(f"{box} a[download='{path.name}']")).to_be_visible()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Its address, its process, and its library of examples."""
    tmp_path = tmp_path_factory.mktemp("server")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    arguments = [
        *COMMAND,
        "ui",
        "--port",
        str(port),
        "--max-upload",
        "4",
        "--library",
        sounds.library(tmp_path / "library"),
    ]
    proxies = {
        "http_proxy": f"http://127.0.0.1:{port}/none",
        "ALL_PROXY": "socks4://127.0.0.1:1",
        "no_proxy": "",
    }
    with subprocess.Popen(
        arguments, stdout=subprocess.PIPE, text=True, cwd=tmp_path, env=os.environ | proxies
    ) as server:
        try:
            yield Server(
                server.stdout.readline().split()[1], psutil.Process(server.pid), tmp_path / "library"
            )
        finally:
            server.terminate()


def test_the_web_page_from_upload_to_download(page, server, tmp_path):
    page.goto(server.address)
    separate, status = page.get_by_role("button", name="Separate"), page.locator("#stems-status")
    separate.click()
    expect(status).to_have_text("Drop in a recording first.")
    mix = sounds.write(tmp_path / "mix.wav", sounds.hum(9) + sounds.hiss(9))
    page.locator("#recording input[type=file]").set_input_files(mix)
    page.get_by_label("Named sounds").check()
    expect(status.get_by_role("alert")).to_have_count(0)
    page.get_by_label("Keywords").fill("zebra, hum")
    press(page, "Find examples")
    error = page.locator("#search-status").get_by_role("alert")
    expect(error).to_contain_text("No usable clip matches the keyword 'zebra'")
    expect(error).to_have_css("border-left-width", "4px")
    assert (
        0
        < error.bounding_box()["y"] - page.get_by_role("button", name="Find examples").bounding_box()["y"]
        < 150
    )
    expect(page.locator("#examples audio")).to_have_count(3)
    page.locator("#examples").get_by_role("button", name="Remove").last.click()
    expect(page.locator("#examples audio")).to_have_count(2)
    page.get_by_label("hum: hum/2.wav").uncheck()
    page.get_by_text("Add your own examples").click()
    page.get_by_label("Name of the sound").fill("steam")
    page.locator("#clips input[type=file]").set_input_files(server.library / "misc" / "SteamHiss_1.flac")
    expect(page.locator("#clips")).to_contain_text("KB")
    page.get_by_role("button", name="Add examples").click()
    expect(page.locator("#examples audio")).to_have_count(3)
    separate.click()
    expect(page.locator("#stems-view audio")).to_have_count(3)

    def download(name):
        with page.expect_download() as event:
            page.locator(f"#stems-files a[download='{name}']").click()
        return event.value.path()

    assert si_sdr(sounds.hum(9), bgsnmf.read(download("mix-hum.wav"))[0][:, 0]) > 10
    record = download("mix-run.json").read_text()
    assert "hum/1.wav" in record and "hum/2.wav" not in record and "hum/3.wav" not in record
    assert 'href="./mix-hum.wav"' in download("mix-report.html").read_text()
    for number in (0, 1):
        page.locator("#stems-view audio").nth(number).evaluate("a => { a.loop = true; return a.play() }")
    assert page.locator("#stems-view audio").evaluate_all("all => all.map(a => a.paused)") == [
        True,
        False,
        True,
    ]
    assert not httpx.get(f"{server.address}config").json().get("run_history")
    assert "mix" not in page.evaluate("JSON.stringify(localStorage)")

    assert httpx.get(f"{server.address}gradio_api/file={mix}").status_code == 403
    assert httpx.get(server.address, headers={"Host": "elsewhere.example"}).status_code == 400
    assert (
        httpx.post(
            f"{server.address}gradio_api/upload", files={"files": ("big.wav", bytes(2**23))}
        ).status_code
        == 413
    )


def test_the_demo_from_the_keyboard_and_a_new_input_clears_it(page, server, tmp_path):
    page.goto(server.address)
    page.get_by_label("fast").check()
    page.get_by_label("Give the bass").press("Space")
    page.get_by_label("Give the voice").press("Space")
    page.get_by_role("button", name="Try the demo").press("Enter")
    expect(page.locator("#stems-view audio")).to_have_count(5)
    expect(page.locator("#stems-view img")).to_have_count(5)
    expect(page.locator("#stems-view")).to_contain_text(
        "rhythmic (the drums), harmonic (the rest), bass and vocals"
    )
    page.locator("#recording").get_by_label("Clear").click()
    expect(page.locator("#stems-view audio")).to_have_count(0)


def test_a_mark_is_dragged_on_the_spectrogram_and_goes_with_its_recording(page, server, tmp_path):
    page.goto(server.address)
    take = sounds.write(
        tmp_path / "take.wav", sounds.hiss(0, 4) + np.pad(sounds.hum(0), (2 * sounds.RATE, 0))
    )
    page.locator("#recording input[type=file]").first.set_input_files(take)
    expect(page.locator("#recording")).to_contain_text("take")
    page.get_by_label("Named sounds").check()
    (area := page.locator(".marking")).scroll_into_view_if_needed()
    box, (origin, unit) = (
        area.bounding_box(),
        (float(area.get_attribute(f"data-{x}")) for x in ("origin", "unit")),
    )
    for seconds, press in ((0.5, page.mouse.down), (1.5, page.mouse.up)):
        page.mouse.move(box["x"] + box["width"] * (origin + seconds * unit), box["y"] + box["height"] / 2)
        press()
    expect(page.locator("#marks textarea")).to_have_value(re.compile(r"noise=0\.[45]\d-1\.[45]\d"))
    page.get_by_role("button", name="Separate", exact=True).click()
    expect(page.locator("#stems-files")).to_contain_text("rest")
    page.locator("#recording").get_by_label("Clear").click()
    upload(page, "#recording", sounds.write(tmp_path / "next.wav", sounds.hum(0)))
    expect(page.locator("#marks textarea")).to_have_value("")
    expect(page.locator("#stems-files")).to_be_hidden()


def test_a_run_right_after_an_upload_is_shown_though_the_uploads_event_comes_late(page, server, tmp_path):
    held = []

    def late(route):
        """It holds back every request before the run's own."""
        held.append(route)
        if page_is_running:
            held.pop().continue_()

    page.goto(server.address)
    page.get_by_label("fast").check()
    page_is_running = False
    page.route("**/queue/join*", late)
    upload(page, "#recording", sounds.write(tmp_path / "quick.wav", sounds.hum(0, 20)))
    page.wait_for_timeout(500)
    page_is_running = True
    press(page, "Separate")
    page.wait_for_timeout(500)
    assert held
    for route in held:
        route.continue_()
    expect(page.locator("#stems-view audio")).to_have_count(3)
    page.wait_for_timeout(1000)
    expect(page.locator("#stems-files")).to_contain_text("quick-rhythmic")


@pytest.mark.parametrize("how", ["stop", "clear", "reload", "close"])
def test_a_job_that_nobody_waits_for_frees_the_processor(page, server, tmp_path, how):
    """Uninterrupted, it takes over a minute."""
    page.goto(server.address)
    upload(page, "#recording", sounds.write(tmp_path / "long.flac", np.tile(sounds.hum(0), 400) / 300))
    page.get_by_label("Sources that take turns").check()
    page.get_by_label("best").check()
    press(page, "Separate")
    expect(page.locator("body")).to_contain_text("Starting")
    wait_for(server.is_busy)
    ways = {
        "stop": lambda: press(page, "Stop"),
        "clear": page.locator("#recording").get_by_label("Clear").click,
    }
    (ways | {"reload": page.reload, "close": page.close})[how]()
    wait_for(lambda: not server.is_busy() and not server.is_busy(), 20)
    if how == "stop":
        expect(page.locator("#stems-status")).to_contain_text("Stopped")
    if how != "close":
        expect(page.locator("#stems-view audio")).to_have_count(0)


def test_a_stopped_table_shows_what_it_reached_and_a_catalogue_clears_it(page, server, tmp_path):
    page.goto(server.address)
    page.get_by_role("tab", name="Tables").click()
    press(page, "Factor")
    expect(page.locator("#fit-status")).to_contain_text("Drop in a table")
    page.get_by_text("Reading, noise and sampling").click()
    page.get_by_label("Draws").fill("100000")
    page.get_by_role("button", name="No table at hand").click()
    expect(page.locator("body")).to_contain_text("Sampling")
    press(page, "Stop")
    expect(page.locator("#fit-view")).to_contain_text("Go on with the button “Go on”")
    page.get_by_label("Draws").fill("")
    expect(page.locator("#fit-files")).to_be_hidden()
    press(page, "Go on")
    expect(page.locator("#fit-view")).to_contain_text(re.compile("Found 3 components.*Converged", re.DOTALL))
    expect(page.locator("#fit-files")).to_contain_text("shops-weights")
    page.get_by_text("Groups and known components").click()
    (tmp_path / "known.csv").write_text("name,a,b\nfirst,1,2\n")
    upload(page, "#known", tmp_path / "known.csv")
    expect(page.locator("#fit-files")).to_be_hidden()
    expect(page.locator("#fit-view")).not_to_contain_text("Found")


def test_advice_names_the_pages_own_controls_and_two_tabs_keep_apart(page, server, tmp_path):
    pd.DataFrame([[1, 2, 3], [4, -5, 6], [1, 1, 1]], [*"xyz"], [*"abc"]).to_csv(tmp_path / "signed.csv")
    other = page.context.browser.new_page()
    for each, components in ((page, "2"), (other, "0")):
        each.goto(server.address)
        each.get_by_role("tab", name="Tables").click()
        upload(each, "#table", tmp_path / "signed.csv")
        each.get_by_label("Components to learn").fill(components)
        each.get_by_text("Reading, noise and sampling").click()
        each.get_by_label("poisson").check()
        press(each, "Factor")
    expect(other.locator("#fit-status").get_by_role("alert")).to_contain_text(
        "“Components to learn, at most” must"
    )
    expect(page.locator("#fit-status").get_by_role("alert")).to_contain_text("“Likelihood” set to gaussian")
