"""`report.html` in a real browser."""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from fisbe_train.cli import main

from helpers import bars, save, save_truth

ODD_NAME = "<img src=x onerror=alert(1)> & {{7*7}} é"


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    chromium = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if chromium is None:
        assert not os.environ.get("CI"), "CI must install Chromium"
        pytest.skip("needs Chromium on the PATH")
    folder = tmp_path_factory.mktemp("page")
    truth = bars((3, 0, 100), (9, 0, 100))
    for place in (f"completely/{ODD_NAME}", "partly/lost"):
        sample = save_truth(folder / f"gt/{place}.zarr", truth)
    save(sample, truth.astype("u2") * 300, "volumes/raw")
    save(folder / f"pred/{ODD_NAME}.zarr", truth[:1])
    paths = ["--pred", folder / "pred", "--gt", folder / "gt", "--out", folder / "out"]
    assert main(["evaluate", *paths, "--min_size", 0]) == 0
    alone = (folder / "out/report.html").rename(folder / "alone.html")

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        page, events = browser.new_context(offline=True).new_page(), []
        page.on("request", lambda request: events.append(request.url))
        page.on("console", lambda message: events.append(message.text))
        page.goto(alone.as_uri())
        yield page, [event for event in events if event != alone.as_uri()]
        browser.close()


def test_it_asks_for_nothing_and_every_picture_shows(opened):
    page, events = opened
    assert events == []
    assert set(page.eval_on_selector_all("img", "all => all.map(img => img.naturalWidth)")) == {100}
    panels = ["ground truth", "prediction", "errors"]
    assert page.locator("figcaption").all_inner_texts() == [*panels, "image", *panels]


def test_scores_are_listed_and_f1_is_plotted(opened):
    page, _ = opened
    rows = [row.split("\t") for row in page.locator("#scores tr").all_inner_texts()]
    assert ["completely (1)", "0.583", "0", "0.667", "0.500"] in [row[:5] for row in rows]
    assert "PatchPerPix" not in page.content()
    assert page.locator("svg circle title").all_text_contents().count("completely: 0.667") == 9
    assert "lost counts as wholly missed" in page.locator(".warning").inner_text()


def test_a_name_stays_text(opened):
    assert opened[0].locator("h3 .name").all_inner_texts() == [ODD_NAME, "lost"]


def test_a_kind_of_mark_can_be_hidden(opened):
    page, _ = opened
    mark = page.get_by_alt_text("missed").first
    assert mark.is_visible()
    page.get_by_label("missed").uncheck()
    assert not mark.is_visible()


def test_it_fits_a_narrow_window(opened):
    page, _ = opened
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 400
