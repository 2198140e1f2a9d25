"""The page, end to end in a real browser."""

import io
import shutil

import numpy as np
import pytest
import shapely
from PIL import Image
from playwright.sync_api import expect, sync_playwright

from tests.annotate.support import discover_labels, propose
from tests.support import boxes

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
pytestmark = pytest.mark.skipif(not BROWSER, reason="Chromium is not on the PATH")


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER, args=FLAGS)


@pytest.fixture
def page(browser, start):
    url, faults = start().server.url, []
    with browser.new_page(viewport={"width": 1280, "height": 800}) as page:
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
    assert (discover_labels(tmp_path / "out")[1]["a"] == wanted).all()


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


def labels(tmp_path):
    return sorted(path.stem for path in (tmp_path / "out").glob("labels/*.gpkg"))


def test_undo_keys_take_one_step_and_say_so(page, tmp_path):
    for place in ((30, 40), (90, 50)):
        page.mouse.click(*on_screen(page, *place))
        press(page, "Enter", "Enter")
        expect(page.locator("#status")).to_have_text("Saved ✓")
        expect(page.locator("#error")).to_be_hidden()
    expect(page.locator("#advice")).to_contain_text("No background")
    for _ in range(5):
        page.keyboard.down("z")  # as when it is held
    page.keyboard.up("z")
    expect(page.locator("#status")).to_have_text("Undid accepting one roof. Saved ✓")
    press(page, "Control+Shift+Z")
    expect(page.locator("#status")).to_contain_text("Redid")
    press(page, "z", "z")
    expect(page.locator("#images option:checked")).to_have_text("1/2 a.tif")
    assert labels(tmp_path) == []


def test_nothing_goes_to_an_image_that_is_not_on_show(page, images, tmp_path):
    held = []
    page.route("**/open", lambda route: held.append(route))
    page.keyboard.press("]")
    expect(page.locator("body")).to_have_attribute("aria-busy", "true")
    for _ in range(600):  # routes are called only while the test waits
        if not held:
            page.wait_for_timeout(100)
    page.keyboard.press("b")
    (images / "b & é.png").write_bytes(b"damaged")
    held[0].continue_()
    expect(page.locator("#error")).to_contain_text("b & é.png")
    page.mouse.click(*on_screen(page, 30, 40))
    press(page, "Enter", "b")
    expect(page.locator("#images option:checked")).to_have_text("2/2 b & é.png")
    assert labels(tmp_path) == []


def test_a_failed_save_stays_on_show_until_it_works(page, tmp_path):
    blocker = tmp_path / "out" / "labels"
    blocker.write_text("no folder")
    page.mouse.click(*on_screen(page, 30, 40))
    press(page, "Enter", "]")
    expect(page.locator("#error")).to_contain_text("a.tif: not saved")
    blocker.unlink()
    press(page, "[")
    press(page, "Enter")
    expect(page.locator("#error")).to_be_hidden()
    assert labels(tmp_path) == ["a"]


def test_brush_and_polygon(page, tmp_path):
    press(page, "g")
    for corner in ((12, 22), (48, 22), (99, 5), (48, 58)):
        page.mouse.click(*on_screen(page, *corner))
        if corner == (99, 5):
            press(page, "z")
    press(page, "Enter", "e", "2")
    expect(page.locator("#erase")).to_have_attribute("aria-pressed", "false")
    press(page, "r")
    drag(page, on_screen(page, 75, 35), on_screen(page, 105, 75))
    settle(page)
    assert discover_labels(tmp_path / "out")[1]["a"][[55, 30, 52], [90, 40, 16]].tolist() == [2, 1, 255]


def click(page, x, y, button="left"):
    page.mouse.click(*on_screen(page, x + 0.5, y + 0.5), button=button)
    settle(page)


def values_at(tmp_path, *points):
    classes = discover_labels(tmp_path / "out")[1]["a"]
    return [classes[y, x] for x, y in points]


def is_drawn_on(page, x, y):
    """Whether anything tints this pixel of the image's grey ground."""
    left, top = on_screen(page, x, y)
    picture = page.screenshot(clip={"x": left, "y": top, "width": 1, "height": 1})
    return Image.open(io.BytesIO(picture)).getpixel((0, 0))[:3] != (120, 120, 120)


SQUARES = [shapely.box(x, 2, x + 14, 16) for x in range(2, 120, 20)]


def test_the_slider_asks_no_server_and_only_what_it_shows_is_accepted(page, tmp_path, monkeypatch):
    propose(monkeypatch, [(SQUARES[0], 1, 0.9), (SQUARES[1], 2, 0.3), (SQUARES[2], 1, 0.1)])
    press(page, "s")
    requests = []
    page.on("request", lambda request: request.method == "POST" and requests.append(request))
    for limit, count in (("0.95", 0), ("0", 3), ("0.2", 2)):
        page.fill("#confidence", limit)
        expect(page.locator("#confidence-text")).to_contain_text(f"{count} of 3")
        assert [is_drawn_on(page, x, 9) for x in (9, 29, 49)] == [place < count for place in range(3)]
    page.press("#confidence", "ArrowRight")
    expect(page.locator("#confidence-text")).to_have_text("21%: 2 of 3")
    assert requests == []
    page.click("#take")
    settle(page)
    assert values_at(tmp_path, (9, 9), (29, 9), (49, 9)) == [1, 2, 255]


def test_proposals_answer_clicks_after_any_edit_and_go_when_answered(page, tmp_path, monkeypatch):
    rounds = propose(monkeypatch, [(square, 1, 0.99) for square in SQUARES])
    press(page, "s", "2")
    click(page, 9, 9)
    click(page, 90, 50)  # off the proposals, a click selects
    press(page, "Enter", "r")
    drag(page, on_screen(page, 5, 90), on_screen(page, 60, 90))
    click(page, 29, 9)
    click(page, 49, 9, "right")
    assert not is_drawn_on(page, 49, 9)
    press(page, "z")
    assert is_drawn_on(page, 49, 9)
    press(page, "e")
    click(page, 69, 9)
    press(page, "g")
    for corner in ((82, 2), (96, 2), (96, 13), (82, 13)):  # over most of a proposal
        click(page, *corner)
    press(page, "Enter")
    expect(page.locator("#confidence-text")).to_contain_text("2 of 2")
    assert not is_drawn_on(page, 89, 15)
    assert values_at(tmp_path, (9, 9), (29, 9), (49, 9), (69, 9), (89, 9), (90, 50)) == [1, 1, 255, 255, 2, 2]
    press(page, "Escape", "s")
    assert [len(dismissed) for dismissed in rounds] == [0, 1]
    assert rounds[1] == [SQUARES[3]]


def test_an_unfinished_polygon_is_never_lost_in_silence(page, tmp_path):
    press(page, "g")
    for corner in ((12, 22), (48, 22), (48, 58)):
        click(page, *corner)
    press(page, "r", "b")
    expect(page.locator("#error")).to_contain_text("half drawn")
    press(page, "]")
    expect(page.locator("#advice")).to_contain_text("a.tif has an unfinished polygon")
    asked = []
    page.on("dialog", lambda dialog: (asked.append(dialog.type), dialog.accept()))
    page.reload()
    settle(page)
    assert asked == ["beforeunload"]
    press(page, "[")
    press(page, "Escape", "z", "Enter")
    assert values_at(tmp_path, (40, 30), (16, 52)) == [1, 255]
    press(page, "z")
    expect(page.locator("#undo")).to_be_disabled()  # the corners went with it
    assert labels(tmp_path) == []


def test_a_label_gets_the_class_just_chosen_however_slow_the_server(page, tmp_path):
    held = []
    page.route("**/set_class", lambda route: held.append(route))
    press(page, "r")
    page.fill("#new-name", "shed")
    with page.expect_request("**/set_class"):
        page.keyboard.press("Enter")
    page.mouse.click(*on_screen(page, 10.5, 10.5))
    page.keyboard.press("1")
    page.mouse.click(*on_screen(page, 30.5, 10.5))
    page.locator("#classes button").nth(2).hover()
    page.mouse.down()  # the answers come in the middle of this click
    held[0].continue_()
    settle(page)
    page.mouse.up()
    click(page, 50, 10)
    assert values_at(tmp_path, (10, 10), (30, 10), (50, 10)) == [3, 1, 2]


def test_hidden_labels_come_back_when_one_is_saved(page):
    press(page, "h", "r")
    click(page, 10, 10)
    expect(page.locator("#hide")).to_have_attribute("aria-pressed", "false")


def test_the_list_of_classes_on_a_low_screen(page):
    page.set_viewport_size({"width": 1280, "height": 620})
    for number in range(9):
        page.fill("#new-name", f"class {number}")
        press(page, "Enter")
    expect(page.locator("#classes [aria-pressed=true]")).to_be_in_viewport()
    assert (
        page.locator("#classes").bounding_box()["height"]
        > 5 * page.locator("#classes li").first.bounding_box()["height"]
    )
    page.locator("#classes button").nth(2).dblclick()
    page.select_option("#class-into", "1")
    page.click("#class-remove")
    expect(page.locator("#status")).to_have_text("Merged pool into roof")


def test_a_failed_tile_is_fetched_again_and_an_old_address_says_so(page):
    page.route("**/image/1/**", lambda route: route.abort(), times=1)
    with page.expect_response("**/image/1/**"):
        press(page, "]")
    page.route("**/mark", lambda route: route.abort())
    page.mouse.click(*on_screen(page, 30, 40))
    expect(page.locator("#error")).to_contain_text("open the new address")


def test_a_dragged_box_selects_and_a_click_corrects_it(page, tmp_path):
    press(page, "x")
    drag(page, on_screen(page, 55, 65), on_screen(page, 5, 15))
    page.mouse.click(*on_screen(page, 90, 50))
    press(page, "Enter")
    assert ((discover_labels(tmp_path / "out")[1]["a"] == 1) == (boxes().max(axis=2) == 220)).all()
