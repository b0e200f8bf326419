"""The page, in a real browser."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile

import sfd_keras as sfd
from recordings import RATE, RING, at, babble, free_field, hiss
from support import SPHERE, noisy, pressure

pytestmark = pytest.mark.xdist_group("page")
NAME = "</script><img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if not program:
        pytest.skip("Chromium is not on PATH")
    with api.sync_playwright() as driver:
        yield driver.chromium.launch(
            executable_path=program, args=["--enable-unsafe-swiftshader", "--use-angle=swiftshader"]
        )


@pytest.fixture
def opened(browser):
    """Opens view.html, and afterwards checks that nothing went wrong or went out."""
    context, troubles = browser.new_context(offline=True), []
    page, address = context.new_page(), Path("view.html").resolve().as_uri()
    page.set_default_timeout(120_000)
    page.on("console", lambda message: message.type == "error" and troubles.append(message.text))
    page.on("pageerror", lambda error: troubles.append(error))
    page.on(
        "request",
        lambda sent: sent.url.startswith((address, "data:", "blob:")) or troubles.append(sent.url),
    )

    def open_it():
        page.goto(address)
        page.wait_for_selector("body[data-ready]")
        return page

    yield open_it
    context.close()
    assert not troubles


def changes(page, plot, act):
    before = page.locator(plot).screenshot()
    act()
    return page.locator(plot).screenshot() != before


def test_each_control_changes_the_picture_and_names_stay_text(opened):
    result = sfd.decompose(noisy(pressure(), 20), SPHERE, 500)
    replace(result, warnings=[NAME], model=NAME).plot("view.html")
    assert Path("view.html").stat().st_size < 8e6
    page = opened()
    assert page.inner_text("#warnings") == f"Warning: {NAME}"
    assert NAME in page.inner_text("#table")
    assert page.locator("img").count() == 0
    level = page.evaluate("() => currentSlice().level")
    drawn, ends = np.array(page.evaluate("() => document.getElementById('field').data[0].z")), 1.216
    corner = [[-ends, ends, level], [ends, -ends, level]]
    np.testing.assert_allclose(
        drawn[[-1, 0], [0, -1]], pressure(microphones=corner).real, atol=0.005
    )
    assert changes(page, "#space", lambda: page.fill("#enlarge", "6"))
    assert changes(page, "#space", lambda: page.fill("#slice", "2"))
    assert changes(page, "#field", lambda: page.fill("#phase", "90"))
    assert changes(page, "#field", lambda: page.select_option("#axis", "0"))
    page.click("#play")
    page.wait_for_function("() => document.getElementById('phase').value > 105")
    assert page.inner_text("#play") == "Pause"


@pytest.fixture
def talk():
    signals = hiss(free_field(at([30, 200]), RING, babble(2)).sum(axis=0))
    signals[RATE + RATE // 4 :] = hiss(signals)[RATE + RATE // 4 :] - signals[RATE + RATE // 4 :]
    soundfile.write("talk.wav", signals, RATE, "FLOAT")
    np.savetxt("ring.csv", RING, delimiter=",")
    return "talk.wav", "--mics=ring.csv", "--plot=view.html"


def test_tracks_have_a_time_slider(cli, talk, opened):
    assert cli("track", *talk).code == 0
    page = opened()
    assert not page.is_visible("#enlarge")
    assert changes(page, "#space", lambda: page.fill("#time", "2"))
    assert changes(page, "#series", lambda: page.fill("#time", "1"))


def test_separate_gives_each_source_a_player(cli, talk, opened):
    assert cli("separate", *talk, "out", "--sources=2").code == 0
    page = opened()
    page.wait_for_function("() => [...document.querySelectorAll('audio')].every(a => a.duration)")
    assert page.eval_on_selector_all("audio", "all => all.map(a => a.duration)") == [2, 2]
