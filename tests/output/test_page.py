"""The page, in a real browser."""

import base64
import io
import shutil
import subprocess
from dataclasses import replace
from datetime import datetime
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import soundfile
from PIL import Image

import sfd_keras as sfd
from benchmarks import workshops
from recordings import RATE, RING, at, babble, free_field, hiss
from sfd_keras.output.drawing import draw, draw_takes
from sfd_keras.output.reports import Report
from sfd_keras.output.takes import TakeSummaries
from sfd_keras.simulation.scenes import SeedStream
from support import PLACES, SFD, SPHERE, green, noisy, pressure, spiral

expect = pytest.importorskip("playwright.sync_api").expect
NAME = "</script><img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if not program:
        pytest.skip("Chromium is not on PATH")
    with api.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture(params=[1200, 360], ids=["desktop", "phone"])
def opened(browser, request):
    """Opens view.html, and afterwards checks that nothing went wrong, went out or overlaps."""
    context, troubles = browser.new_context(viewport={"width": request.param, "height": 800}), []
    page, own = context.new_page(), [Path("view.html").resolve().as_uri(), "data:"]
    page.set_default_timeout(60_000)
    page.on("console", lambda message: message.type == "error" and troubles.append(message.text))
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("request", lambda sent: sent.url.startswith(tuple(own)) or troubles.append(sent.url))

    def open_it(address=None):
        own[0] = address or own[0]
        page.goto(own[0])
        page.wait_for_selector("body[data-ready]")
        return page

    yield open_it
    assert page.evaluate("() => document.documentElement.scrollWidth") <= request.param
    parts = "h1, h2, label, svg, canvas, .lane, .hint, .scroll, .rank, #warnings, summary"
    boxes = [each.bounding_box() for each in page.locator(parts).all() if each.is_visible()]
    for first, second in combinations(boxes, 2):
        assert any(
            min(first[at] + first[size], second[at] + second[size]) < max(first[at], second[at]) + 1
            for at, size in (("x", "width"), ("y", "height"))
        ), (first, second)
    context.close()
    assert not troubles


def changes(page, plot, act):
    before = page.locator(plot).screenshot()
    act()
    return page.locator(plot).screenshot() != before


def test_each_control_changes_the_picture_and_names_stay_text(opened):
    result = sfd.decompose(noisy(pressure(), 20), SPHERE, 500)
    replace(result, warnings=[NAME], model=NAME).plot("view.html")
    assert Path("view.html").stat().st_size < 1e6
    page = opened()
    assert page.inner_text("#warnings") == f"Warning: {NAME}"
    assert NAME in page.text_content("#details")
    assert (page.locator("img").count(), page.locator("tbody tr").count()) == (0, 2)
    drawn, ends = page.evaluate("() => currentSlice()"), 1.216
    corner = [[-ends, ends, drawn["level"]], [ends, -ends, drawn["level"]]]
    np.testing.assert_allclose(
        np.array(drawn["values"])[[-1, 0], [0, -1]], pressure(microphones=corner).real, atol=0.005
    )
    assert changes(page, "#space", lambda: page.fill("#enlarge", "6"))
    assert changes(page, "#space", lambda: page.fill("#slice", "2"))
    assert changes(page, "#space", lambda: page.press("#space", "ArrowLeft"))
    assert changes(page, "#field", lambda: page.fill("#phase", "90"))
    assert changes(page, "#field", lambda: page.select_option("#axis", "0"))
    assert changes(page, "#field", lambda: page.fill("#zoom", "3"))
    page.select_option("#through", index=1)
    assert page.evaluate("() => currentSlice().level") == pytest.approx(PLACES[1, 0], abs=0.01)
    assert page.locator("#warnings").bounding_box()["y"] < 200
    page.click("#play")
    expect(page.locator("#phase")).not_to_have_value("90")
    assert page.inner_text("#play") == "Pause"


@pytest.fixture
def talk():
    signals = hiss(free_field(at([30, 200]), RING, babble(2)).sum(axis=0))
    signals[RATE + RATE // 4 :] = hiss(signals)[RATE + RATE // 4 :] - signals[RATE + RATE // 4 :]
    soundfile.write("talk.wav", signals, RATE, "FLOAT")
    np.savetxt("ring.csv", RING, delimiter=",")
    return "talk.wav", "--mics=ring.csv", "--plot=view.html"


def test_tracks_have_lanes_and_a_time_slider(cli, talk, opened):
    assert cli("track", *talk).code == 0
    page = opened()
    assert not page.is_visible("#enlarge")
    assert page.locator("#lanes .lane").count() == 2
    assert changes(page, "#polar", lambda: page.fill("#time", "2"))


def test_a_click_or_a_key_plays_that_source_from_there(cli, talk, opened):
    assert cli("separate", *talk, "out", "--sources=2").code == 0
    page, state = opened(), "all => all.map(a => [a.paused, a.currentTime, a.duration])"
    bars, buttons = page.locator(".bar"), page.locator("#lanes button")
    bars.nth(1).click(position={"x": 0.4 * bars.nth(1).bounding_box()["width"], "y": 9})
    expect(buttons.nth(1)).to_have_attribute("aria-label", "Pause source 2")
    first, second = page.eval_on_selector_all("audio", state)
    assert (first[:2], second[1] > 0.75, second[2]) == ([True, 0], True, pytest.approx(2, abs=0.02))
    coded = base64.b64decode(page.locator("audio").nth(1).get_attribute("src").split(",")[1])
    assert (
        np.corrcoef(soundfile.read(io.BytesIO(coded))[0], soundfile.read("out/source2.wav")[0])[
            0, 1
        ]
        > 0.9
    )
    bars.nth(0).press("Enter")
    expect(buttons.nth(0)).to_have_attribute("aria-label", "Pause source 1")
    expect(buttons.nth(1)).to_have_attribute("aria-label", "Play source 2")


def test_times_are_exact_late_in_a_recording_and_a_players_troubles_are_told(cli, talk, opened):
    assert cli("separate", *talk, "out", "--sources=2").code == 0
    page = opened()
    page.evaluate("() => drawTimeline(sources, [1200, 1212], players)")
    assert page.locator("#ticks span").all_inner_texts() == [f"{t} s" for t in range(1200, 1213, 2)]
    bar = page.locator(".bar").first
    bar.click(position={"x": 0.9 * bar.bounding_box()["width"], "y": 9})
    expect(page.locator("#player-text")).to_contain_text("up to 1202 s only")
    bar.click(position={"x": 3, "y": 9})
    expect(page.locator("#player-text")).to_contain_text(" at 120")
    # A click past the end of another lane's sound stops this one too.
    page.evaluate(
        "() => document.querySelectorAll('audio').forEach((each) => { each.loop = true; })"
    )
    bar.click(position={"x": 3, "y": 9})
    page.locator(".bar").nth(1).click(position={"x": 0.9 * bar.bounding_box()["width"], "y": 9})
    assert page.eval_on_selector_all("audio", "all => all.every(each => each.paused)")
    page.evaluate("() => { HTMLMediaElement.prototype.play = () => Promise.reject(new Error()); }")
    page.locator("#lanes button").nth(1).click()
    expect(page.locator("#player-text")).to_contain_text("cannot play source 2")


@pytest.mark.parametrize("side", [1, -1], ids=["+x to the right", "+x to the left"])
def test_a_source_lies_on_its_own_spot_of_a_photograph(opened, side):
    places, hertz = np.array([[0.3, 0.2, 1], [-0.2, -0.1, 1]]), np.arange(1000, 5001, 250)
    data = [
        np.array([[1, 0], [0, (f / 3000) ** 2 / 2]]) @ green(places, spiral(), f) for f in hertz
    ]
    np.savez(
        "a.npz", csm=[each.T @ each.conj() for each in data], frequency=hertz, microphones=spiral()
    )
    region = [(-1, 1), (-1, 1), (1, 1)]
    result = sfd.decompose(sfd.read_recording("a.npz", band=(900, 5100)), sources=2, region=region)
    picture = Image.new("RGB", (200, 160), "white")
    for (x, y, _), colour in zip(places, ("red", "blue"), strict=True):
        u, v = round(100 + side * 200 * x), round(80 - 200 * y)
        picture.paste(colour, (u - 8, v - 8, u + 8, v + 8))
    picture.save("p.png")
    result.plot("view.html", photo="p.png", photo_area=[(-0.5 * side, 0.5 * side), (-0.4, 0.4)])
    page = opened()
    assert page.locator("h2:visible").all_inner_texts() == ["Ranking", "Spectra", "Map"]
    assert changes(page, "#map", lambda: page.select_option("#band", label="4000 Hz"))
    page.fill("#cover", "0")
    under = """() => [...document.querySelectorAll("#map-frame .number")].map((mark) => {
        const [x, y] = [[mark.style.left, $("map").width], [mark.style.top, $("map").height]]
            .map(([percent, pixels]) => (parseFloat(percent) * pixels) / 100);
        return [mark.textContent, ...$("map").getContext("2d").getImageData(x, y, 1, 1).data];
    })"""
    assert len(page.evaluate(under)) == 2
    for label, red, _, blue, _ in page.evaluate(under):
        assert (red > 200 > blue) if result.positions[int(label) - 1, 0] > 0 else (blue > 200 > red)
    is_cut = page.evaluate("() => $('scroll').scrollWidth > $('scroll').clientWidth + 1")
    assert ("more" in page.get_attribute("#scroll", "class")) == is_cut
    assert page.pdf(prefer_css_page_size=True).count(b"/Type /Page\n") <= 2


#: The size in points of the smallest text that is shown. A drawing's is scaled with it.
SMALLEST_TEXT = """() => Math.min(...[...document.querySelectorAll("body *")]
    .filter((each) => !each.children.length && each.textContent.trim() && each.checkVisibility())
    .map((each) => parseFloat(getComputedStyle(each).fontSize) * (each.getScreenCTM?.().a ?? 1))
    .map((pixels) => 0.75 * pixels))"""
#: The width in pixels that an A4 sheet prints on.
PRINTED_WIDTH = 688


@pytest.fixture(scope="module")
def machine_pages(tmp_path_factory):
    """A folder with a workshop's report, and a comparison of two of its takes."""
    folder = tmp_path_factory.mktemp("machine")
    workshop, takes = workshops.draw(0, SeedStream.VALIDATION), TakeSummaries()
    np.savetxt(folder / "spiral.csv", workshop.microphones, delimiter=",")
    for name, own in (("after.wav", workshop.mended("fan", 10)), ("before.wav", workshop)):
        soundfile.write(folder / name, own.record(1).signals, 24_000, "FLOAT")
        result = sfd.decompose(
            sfd.read_recording(folder / name, folder / "spiral.csv", sensitivity=1)
        )
        takes.add(Report(result, (name,), (), held_out=False))
    result.plot(folder / "report.html")
    draw_takes(takes, folder / "takes.html")
    return folder


def assert_legible_on_screen_and_paper(page, check=lambda width: None):
    size = page.viewport_size
    for media, width in (("screen", size["width"]), ("print", PRINTED_WIDTH)):
        page.emulate_media(media=media)
        page.set_viewport_size({**size, "width": width})
        assert page.evaluate(SMALLEST_TEXT) >= 8
        assert page.evaluate("() => document.documentElement.scrollWidth") <= width
        check(width)
    page.emulate_media(media="screen")
    page.set_viewport_size(size)


def test_a_reports_map_fills_the_page_and_its_origin_is_named(machine_pages, opened):
    shutil.copy(machine_pages / "report.html", "view.html")
    page = opened()

    def is_wide(width):
        assert page.locator("#map").bounding_box()["width"] > 0.8 * width

    assert_legible_on_screen_and_paper(page, is_wide)
    origins = page.inner_text("#origins")
    saved = datetime.fromtimestamp((machine_pages / "before.wav").stat().st_mtime)
    assert f"before.wav, saved {saved:%Y-%m-%d}" in origins
    assert "spiral.csv, 16 microphones" in origins and "a sensitivity of 1" in origins
    assert "Stand the camera" in page.inner_text("#map-text")
    assert "The total is" in page.inner_text("#total")
    assert page.inner_text("#heat-highest").endswith("dB(A) at 1 m")

    # A band in which a part is not heard is a gap, and a row's name stays in view.
    assert page.evaluate("() => report.ranking.every((each) => each.spectrum.includes(null))")
    name = page.locator("#band-table tbody th").first
    before = name.bounding_box()["x"]
    page.evaluate("() => { $('band-table').parentNode.scrollLeft = 200; }")
    assert name.bounding_box()["x"] == pytest.approx(before, abs=1)


def test_a_comparison_has_each_parts_levels_and_spectra(machine_pages, opened):
    shutil.copy(machine_pages / "takes.html", "view.html")
    page = opened()
    assert_legible_on_screen_and_paper(page)
    changes = [float(each.split()[-2]) for each in page.locator("#parts h2").all_inner_texts()]
    assert sorted(changes[:-1]) == pytest.approx([0, 0, 0, 10], abs=1)
    assert page.locator("#parts svg").count() == 5


def test_each_source_has_a_slice_of_its_own(opened):
    places = np.array([[0.3, -0.2, 0.1], [-0.4, 0.3, 0.12]])
    sfd.decompose(pressure(places), SPHERE, 500, 2, method="gridless").plot("view.html")
    page = opened()
    for index, place in enumerate(places):
        page.select_option("#through", index=index)
        assert page.evaluate("() => currentSlice().level") == pytest.approx(place[2], abs=1e-3)


def test_an_hours_page_is_no_larger_than_two_long_talkers(talk):
    result = sfd.decompose(sfd.read_recording("talk.wav", RING))
    soundfile.write("long.wav", np.tile(hiss(babble(1, 10)[0]) / 20, 30), RATE)
    draw(result, Path("view.html"), [Path("long.wav")] * 2)
    assert Path("view.html").stat().st_size < 4e6


def test_the_live_page_follows_the_stream_on_loopback_only(talk, opened):
    voices = babble(2, 4) * (np.arange(4 * RATE) // (2 * RATE) == [[0], [1]])
    samples = hiss(free_field(at([30, 200]), RING, voices).sum(axis=0))
    command = [*SFD, "live", "-", "--mics=ring.csv", "--sample-rate=16000", "--page"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, bufsize=0, **pipes) as process:
        address = process.stderr.readline().split()[-1].decode()
        assert address.startswith("http://127.0.0.1:")
        page = opened(address)
        process.stdin.write((samples / np.abs(samples).max() * 2e4).astype("<i2").tobytes())
        expect(page.locator("#polar [data-source]")).to_have_count(2, timeout=60_000)
        expect(page.locator("h1")).to_contain_text("stalled", timeout=60_000)
        assert "stalled" in page.title()
        assert page.locator("#polar [data-source][opacity='1']").count() == 0
        # One failed poll ends nothing, and a talker whose steps have gone by stays listed.
        page.evaluate("() => { stream.missed = 1; drawLive([{ time_s: 99, sources: [] }], null); }")
        assert page.locator("#table tbody tr").count() == 2
        assert page.request.get(address, headers={"Host": "example.org"}).status == 403
        page.evaluate("() => { window.setTimeout = () => {}; }")  # so that it asks no more
        page.wait_for_timeout(500)
        process.stdin.close()
        assert process.wait(60) == 0
