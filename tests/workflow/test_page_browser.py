"""The report in headless Chromium, opened as a file. All records are synthetic."""

import base64
import io
import json
import os
import shutil

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

from ddrlib.plots.series import COLOURS
from ddrlib.workflow.events import Event
from tests.workflow.pages import NASTY, heater, minutes, splitter, with_nasty_names, written

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --disable-dev-shm-usage --hide-scrollbars"""
CHARTS = "Bokeh.documents[0].roots()"
MINUTE = 60_000


@pytest.fixture(scope="module")
def chromium():
    binary = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not (binary and driver):
        give_up = pytest.fail if os.environ.get("DDR_NEED_BROWSER") else pytest.skip
        give_up("chromium and chromedriver are not both on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0  # where it has no sandbox to start in
    for flag in [*FLAGS.split(), *(["--no-sandbox"] if is_root else [])]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "WARNING", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        # A zone that no record has, since the reader's own must not show.
        browser.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "Asia/Kathmandu"})
        yield browser


@pytest.fixture
def browser(chromium):
    """Yield the browser, and then check that the page logged no fault and asked for nothing."""
    chromium.get("about:blank")
    for log in ("browser", "performance"):
        chromium.get_log(log)
    yield chromium
    assert chromium.get_log("browser") == []
    messages = [
        json.loads(entry["message"])["message"] for entry in chromium.get_log("performance")
    ]
    sent = [m["params"] for m in messages if m["method"] == "Network.requestWillBeSent"]
    urls = {request["request"]["url"] for request in sent}
    assert {url for url in urls if not url.startswith("data:")} == {chromium.current_url}


def show(browser, path, width=1100, height=900, wait=True):
    screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get(path.as_uri())
    if wait:
        until(browser, "document.querySelector('.drawn') && Bokeh.documents[0].is_idle")


def until(browser, condition):
    WebDriverWait(browser, 120, 0.05).until(lambda _: ask(browser, f"Boolean({condition})"))


def ask(browser, expression):
    return browser.execute_script(f"return {expression}")


def find(browser, selector):
    return browser.find_elements("css selector", selector)


def columns_with(browser, plot, colour):
    """Return where across a plot, from 0 to 1, the screen shows a colour."""
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", plot)
    browser.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")
    pixels = matplotlib.image.imread(io.BytesIO(plot.screenshot_as_png))[..., :3]
    found = (np.abs(pixels - to_rgb(colour)).max(axis=2) < 0.25).any(axis=0)
    return np.flatnonzero(found) / len(found)


def ranges(browser):
    return np.array(ask(browser, f"{CHARTS}.map(({{x_range}}) => [x_range.start, x_range.end])"))


def tick_labels(browser):
    script = f"""const axis = {CHARTS}[0].below[0], {{start, end}} = {CHARTS}[0].x_range;
        return axis.formatter.doFormat(report.ticks(start, end), {{loc: 0}})"""
    return browser.execute_script(script)


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    file, data = splitter(minutes(360, "2025-10-26 00:00", "Europe/Berlin"))
    data.iloc[270, 2] += 1.5
    events = [Event("top", "frozen", 0.1, 150, 210, left_out=True)]
    folder = tmp_path_factory.mktemp("faulty")
    return written(folder, file, data, events=events, units=dict.fromkeys(data, "t/h"))


@pytest.mark.parametrize("width", [360, 1100])
def test_every_plot_is_drawn_and_the_page_fits_the_screen(browser, faulty, width):
    show(browser, faulty, width)
    plots = find(browser, ".plot")
    assert len(plots) == 4
    for plot in plots:
        assert len(columns_with(browser, plot, COLOURS[0])) > 0.4 * width
    assert ask(browser, "document.documentElement.scrollWidth") == width
    (sheet,) = [svg for svg in find(browser, ".flowsheet") if svg.is_displayed()]
    assert sheet.size["width"] <= width
    assert ask(browser, f"{CHARTS}[0].left[0].axis_label.text") == "t/h"


def test_dragging_in_one_plot_zooms_the_others(browser, faulty):
    show(browser, faulty)
    whole, plots = ranges(browser), find(browser, ".plot")
    assert np.median(columns_with(browser, plots[2], COLOURS[5])) == pytest.approx(0.76, abs=0.03)
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", plots[1])
    drag = webdriver.ActionChains(browser, duration=20).move_to_element_with_offset(
        plots[1], 250, 0
    )
    drag.click_and_hold().move_by_offset(100, 0).move_by_offset(100, 0).release().perform()
    until(browser, f"{CHARTS}[3].x_range.start > {whole[0, 0] + 200 * MINUTE}")
    zoomed = ranges(browser)
    assert (zoomed == zoomed[0]).all() and np.ptp(zoomed) / MINUTE == pytest.approx(73, abs=5)
    assert np.median(columns_with(browser, plots[2], COLOURS[5])) < 0.3  # the outlier has moved
    find(browser, "#reset")[0].click()
    np.testing.assert_array_equal(ranges(browser), whole)
    find(browser, "#zoom-in")[0].click()
    find(browser, "#later")[0].click()
    np.testing.assert_allclose(ranges(browser)[:, 1], whole[:, 1], atol=1, rtol=0)
    assert np.ptp(ranges(browser)) == pytest.approx(np.ptp(whole) / 2)


def test_an_events_button_shows_it_in_the_records_local_time(browser, faulty):
    show(browser, faulty, 700)
    hours = ["00:00\n2025-10-26", "01:00", "02:00", "02:00", "03:00", "04:00", "05:00"]
    assert tick_labels(browser) == hours  # the clocks go back at three
    assert "2025-10-26 02:30 +0200" in find(browser, "#event-1")[0].text
    find(browser, "#event-1 button")[0].click()
    middle = pd.Timestamp(ranges(browser).mean(), unit="ms", tz="UTC")
    assert middle == pd.Timestamp("2025-10-26 02:59:30+02:00")
    assert np.ptp(ranges(browser)) == 118 * MINUTE


def test_names_stay_text(browser, tmp_path):
    show(browser, with_nasty_names(tmp_path), 360)
    assert ask(browser, "document.documentElement.scrollWidth") == 360
    assert [heading.text for heading in find(browser, "figure h3")[:3]] == NASTY[:3]
    assert [item.text for item in find(browser, "#read li")[:5]] == NASTY
    labels = ask(browser, f"{CHARTS}.map(({{left: [{{axis_label: a}}]}}) => [a.type, a.text])")
    assert labels[2] == ["PlainText", "$$x^2$$ @{y}"]
    for plot in find(browser, ".plot"):
        assert len(columns_with(browser, plot, COLOURS[0]))
        webdriver.ActionChains(browser, duration=20).move_to_element(plot).perform()
    for button in find(browser, "#event-table button"):
        button.click()
    assert ask(browser, "window.hacked ?? window.MathJax") is None


@pytest.mark.parametrize("kind", ["one row", "averaging", "thinned", "transfer functions"])
def test_other_kinds_of_record_are_drawn(browser, tmp_path, kind):
    rows = {"one row": 1, "thinned": 30_000}.get(kind, 50)
    file, data = heater() if kind == "transfer functions" else splitter(minutes(rows))
    show(browser, written(tmp_path, file, data, method=kind if kind == "averaging" else None))
    plots = find(browser, ".plot")
    assert len(columns_with(browser, plots[0], COLOURS[0])) >= (3 if rows == 1 else 300)
    if kind == "transfer functions":
        assert len(columns_with(browser, plots[1], COLOURS[2])) > 500


def test_the_text_stands_without_javascript(browser, faulty):
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    try:
        show(browser, faulty, wait=False)
    finally:
        browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": False})
    for part in ("#verdict", ".bar", "#event-table", "#sheet", "#value-table", "#total-table"):
        assert find(browser, part)[0].is_displayed()
    assert not any(part.is_displayed() for part in find(browser, "button, .plot"))


def test_the_plots_fit_on_paper(browser, faulty):
    show(browser, faulty)
    assert base64.b64decode(browser.print_page()).startswith(b"%PDF")
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    try:
        width = ask(browser, "document.querySelector('.plot').getBoundingClientRect().width")
    finally:
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    assert 170 < width * 25.4 / 96 <= 210 - 2 * 14  # millimetres, between the margins of A4


def test_plots_out_of_sight_follow_a_zoom_too(browser, faulty):
    show(browser, faulty, height=250)
    plots = find(browser, ".plot")
    browser.execute_script("document.getElementById('zoom-in').click()")
    until(browser, f"!{CHARTS}.some((chart) => chart.hold_render)")
    assert np.median(columns_with(browser, plots[2], COLOURS[5])) > 0.95  # the outlier
