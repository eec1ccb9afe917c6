"""Headless Chromium, for the tests of the report and of the web page."""

import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
needs_chromium = pytest.mark.skipif(
    not CHROMIUM and not os.environ.get("CI"), reason="needs chromium on PATH"
)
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
        assert page.is_closed() or page.evaluate("document.documentElement.scrollWidth") <= 390
        browser.close()
    assert not faults, faults
