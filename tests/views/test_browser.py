"""The report in a browser."""

import pytest
import soundfile
import sounds
from browsing import needs_chromium, page  # noqa: F401
from commands import bgsnmf_command
from playwright.sync_api import expect

from bgsnmf.support.file_names import portable

pytestmark = needs_chromium
MARKUP = "<img src=x onerror=alert(1)> $a_$"


def test_the_report_switches_tracks_in_place_and_keeps_text_as_text(page, tmp_path):  # noqa: F811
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
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 5
    expect(page.locator(".verdict")).to_have_css("border-left-color", "rgb(182, 189, 203)")  # no warning
    page.locator("h1").click()
    page.evaluate("const a = document.querySelector('audio'); a.currentTime = 2; a.play()")
    page.get_by_role("radio", name="a&b").check()
    playing = page.evaluate("[...document.querySelectorAll('audio')].map(a => [a.paused, a.currentTime])")
    assert [paused for paused, _ in playing] == [True, False, True]
    assert playing[0][1] >= 2 and playing[1][1] == pytest.approx(playing[0][1], abs=1)

    line, now = page.get_by_role("slider", name="a&b"), "document.querySelectorAll('audio')[1].currentTime"
    line.press(" ")
    line.evaluate(  # the second press pauses a track that has not yet begun to play
        "line => [1, 2].forEach(() => line.dispatchEvent(new KeyboardEvent('keydown', {key: ' '})))"
    )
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
