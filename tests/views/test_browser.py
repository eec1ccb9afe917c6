"""The report and the web page in headless Chromium."""

import os
import re
import shutil
import socket
import subprocess

import httpx
import numpy as np
import pytest
import soundfile
import sounds
from commands import COMMAND, bgsnmf_command
from playwright.sync_api import expect, sync_playwright

import bgsnmf
from bgsnmf.support.file_names import portable
from bgsnmf.tasks.scores import si_sdr

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="needs chromium on PATH")
MARKUP = "<img src=x onerror=alert(1)> $a_$"
expect.set_options(timeout=120_000)


@pytest.fixture
def page():
    """A page that must not reach past loopback, run foreign script, or throw."""
    faults = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=CHROMIUM, args=["--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": 390, "height": 800})
        page.route(
            lambda url: url.startswith("http") and "//127.0.0.1" not in url,
            lambda route: (faults.append(route.request.url), route.abort()),
        )
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("pageerror", lambda error: faults.append(error))
        yield page
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        browser.close()
    assert not faults


def test_the_report_switches_tracks_in_place_and_keeps_text_as_text(page, tmp_path):
    mix = sounds.write(tmp_path / f"{MARKUP}.wav", sounds.hum(9, 6) + sounds.hiss(9, 6))
    with soundfile.SoundFile(mix, "r+") as file:
        file.artist = MARKUP
    example = sounds.write(tmp_path / "clips" / f"{MARKUP}.wav", sounds.hum(1))
    process = bgsnmf_command(
        "extract", mix, "--source", f"a&b={example}", "--background", "--report", "-o", tmp_path
    )
    assert process.returncode == 0, process.stderr
    folder = tmp_path / portable(MARKUP)
    page.goto((folder / "report.html").as_uri())
    expect(page.locator(".tags")).to_have_text(MARKUP)
    expect(page.locator("h1")).to_have_text(mix.name)
    expect(page.locator("li")).to_contain_text(example.name)
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 4
    page.locator("h1").click()
    page.evaluate("const a = document.querySelector('audio'); a.currentTime = 2; a.play()")
    page.get_by_role("radio", name="a&b").check()
    playing = page.evaluate("[...document.querySelectorAll('audio')].map(a => [a.paused, a.currentTime])")
    assert [paused for paused, _ in playing] == [True, False, True]
    assert playing[0][1] >= 2 and playing[1][1] == pytest.approx(playing[0][1], abs=1)

    line, now = page.get_by_role("slider", name="a&b"), "document.querySelectorAll('audio')[1].currentTime"
    line.press(" ")
    line.press("Home")
    line.press("ArrowRight")
    assert page.evaluate(now) == pytest.approx(2, abs=0.01)
    box, head = line.bounding_box(), line.locator(".playhead")
    at_two = head.bounding_box()["x"]
    line.click(position={"x": 0.6 * box["width"], "y": 50})
    assert 3 < page.evaluate(now) < 5 and head.bounding_box()["x"] == pytest.approx(
        box["x"] + 0.6 * box["width"], abs=3
    )
    page.mouse.click(at_two, head.bounding_box()["y"] + 20)
    assert page.evaluate(now) == pytest.approx(2, abs=0.1)
    assert page.get_by_role("link", name="a&b.wav").evaluate("a => a.href") == (folder / "a&b.wav").as_uri()


@pytest.fixture
def address(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    arguments = [
        *COMMAND,
        "ui",
        "--port",
        str(port),
        "--max-upload",
        "1",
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
            yield server.stdout.readline().split()[1]
        finally:
            server.terminate()


@pytest.mark.slow
def test_the_web_page_from_upload_to_download(page, address, tmp_path):
    page.goto(address)
    separate, status = page.get_by_role("button", name="Separate"), page.locator("#status")
    separate.click()
    expect(status).to_have_text("Drop in a recording first.")
    mix = sounds.write(tmp_path / "mix.wav", sounds.hum(9) + sounds.hiss(9))
    page.locator("#recording input[type=file]").set_input_files(mix)
    page.get_by_label("Named sounds").check()
    page.get_by_label("Keywords").fill("zebra")
    page.get_by_role("button", name="Find examples").click()
    expect(status).to_contain_text("No usable clip matches the keyword 'zebra'")
    page.get_by_label("Keywords").fill("hum")
    page.get_by_role("button", name="Find examples").click()
    expect(page.locator("#examples audio")).to_have_count(3)
    page.get_by_label("hum: hum/2.wav").uncheck()
    page.get_by_text("Add your own examples").click()
    page.get_by_label("Name of the sound").fill("steam")
    page.locator("#clips input[type=file]").set_input_files(
        tmp_path / "library" / "misc" / "SteamHiss_1.flac"
    )
    expect(page.locator("#clips")).to_contain_text("KB")
    page.get_by_role("button", name="Add examples").click()
    expect(page.locator("#examples audio")).to_have_count(4)
    separate.click()
    expect(page.locator("#stems audio")).to_have_count(3)

    def download(name):
        with page.expect_download() as event:
            page.locator(f"#downloads a[download='{name}']").click()
        return event.value.path()

    assert si_sdr(sounds.hum(9), bgsnmf.read(download("hum.wav"))[0][:, 0]) > 10
    record = download("run.json").read_text()
    assert "hum/1.wav" in record and "hum/2.wav" not in record

    assert httpx.get(f"{address}gradio_api/file={mix}").status_code == 403
    assert httpx.get(address, headers={"Host": "elsewhere.example"}).status_code == 400
    assert (
        httpx.post(f"{address}gradio_api/upload", files={"files": ("big.wav", bytes(2**21))}).status_code
        == 413
    )


@pytest.mark.slow
def test_the_demo_from_the_keyboard_and_a_new_input_clears_it(page, address, tmp_path):
    page.goto(address)
    page.get_by_label("Give the bass").press("Space")
    page.get_by_role("button", name="Try the demo").press("Enter")
    expect(page.locator("#stems audio")).to_have_count(4)
    expect(page.locator("#stems img")).to_have_count(4)
    expect(page.locator("#stems")).to_contain_text("rhythmic (the drums), harmonic (the rest) and bass")
    page.locator("#recording").get_by_label("Clear").click()
    expect(page.locator("#stems audio")).to_have_count(0)


@pytest.mark.slow
def test_a_mark_is_dragged_on_the_spectrogram(page, address, tmp_path):
    page.goto(address)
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
    expect(page.locator("#downloads")).to_contain_text("rest")


@pytest.mark.slow
def test_the_tab_for_tables(page, address):
    page.goto(address)
    page.get_by_role("tab", name="Tables").click()
    page.get_by_role("button", name="Factor", exact=True).click()
    expect(page.locator("#table-status")).to_contain_text("Drop in a table")
    page.get_by_role("button", name="No table at hand").click()
    expect(page.locator("#fit")).to_contain_text("Found 3 components")
    expect(page.locator("#results")).to_contain_text("weights")
