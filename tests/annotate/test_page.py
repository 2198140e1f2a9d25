"""The page, end to end in a real browser."""

import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import boxes, read_labels

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
pytestmark = pytest.mark.skipif(not BROWSER, reason="Chromium is not on the PATH")


@pytest.fixture
def page(start):
    url, faults = start().server.url, []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER, args=FLAGS)
        page = browser.new_page(viewport={"width": 1280, "height": 800})
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
        page.goto(url)
        settle(page)
        yield page
    assert faults == []


def settle(page):
    expect(page.locator("body")).to_have_attribute("aria-busy", "false", timeout=60_000)


def on_screen(page, x, y):
    """Where a pixel of the fitted image is."""
    box = page.locator("#map").bounding_box()
    scale = 0.96 * min(box["width"] / 128, box["height"] / 96)
    return box["x"] + box["width"] / 2 + (x - 64) * scale, box["y"] + box["height"] / 2 + (y - 48) * scale


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)
    settle(page)


def drag(page, start, end, button="left"):
    page.mouse.move(*start)
    page.mouse.down(button=button)
    page.mouse.move(*end, steps=8)
    page.mouse.up(button=button)


def test_labelling_with_mouse_and_keys(page, tmp_path):
    page.mouse.click(*on_screen(page, 30, 40))
    page.mouse.click(*on_screen(page, 35, 45), button="right")
    press(page, "z")
    page.reload()  # the selection outlives it
    settle(page)
    press(page, "Enter")
    expect(page.locator("#status")).to_have_text("Saved ✓")

    page.fill("#new-name", "<b>shed</b>")
    press(page, "Enter")
    expect(page.locator("#classes [aria-pressed=true] .name")).to_have_text("<b>shed</b>")
    drag(page, on_screen(page, 80, 40), on_screen(page, 100, 70))
    page.click("#accept")
    press(page, "b", "e")
    page.mouse.click(*on_screen(page, 90, 50))
    expect(page.locator("#classes small").nth(3)).to_have_text("")
    press(page, "Control+z", "]")
    expect(page.locator("#images option:checked")).to_have_text("2/2 b & é.png")

    wanted = np.select([boxes()[..., 0] == 220, boxes()[..., 2] == 220], [1, 3], 0)
    assert (read_labels(tmp_path / "out")[1]["a"] == wanted).all()


def test_clicks_land_right_after_a_zoom_and_a_pan(page):
    x, y = on_screen(page, 90.5, 50.5)
    page.mouse.move(x, y)
    page.mouse.wheel(0, -400)
    drag(page, (x, y), (x - 300, y + 90), "middle")
    with page.expect_request("**/mark") as sent:
        page.mouse.click(x - 300, y + 90)
    assert sent.value.post_data_json["points"] == [pytest.approx([90.5, 50.5], abs=0.3)]
    assert sent.value.post_data_json["step"] < 0.1


def test_an_error_is_shown(page):
    page.mouse.click(*on_screen(page, -1, 40))
    expect(page.locator("#error")).to_contain_text("off the image")
