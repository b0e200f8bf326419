"""sfd live: through real pipes, and through PortAudio with a file as its device."""

import contextlib
import io
import json
import os
import signal
import subprocess
import sys
import threading
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

import sfd_keras as sfd
from recordings import RATE, at, babble, band_noise, free_field, hiss
from sfd_keras.io import streams
from sfd_keras.output.terminal import LiveView
from support import SFD, assert_refused, ring

#: The ReSpeaker Mic Array v2: a processed channel, four microphones, and the playback.
BOARD = ring(4, 0.032)[[2, 3, 0, 1]]
SECONDS = np.arange(9 * RATE) / RATE
VOICES = babble(2, 9) * [(SECONDS < 3) | (SECONDS > 6), (SECONDS > 3) & (SECONDS < 6)]
RAW = np.pad(hiss(free_field(at([50, 220]), BOARD, VOICES).sum(0), 30), ((0, 0), (1, 1)))
RAW = (RAW / np.abs(RAW).max() * 20_000).astype("<i2")
LIVE = [*SFD, "live", "--mics", "respeaker-usb", "--json"]


def assert_follows(steps):
    assert np.diff([step["time_s"] for step in steps]) == pytest.approx(0.1)
    for first, last, number, azimuth in ((10, 29, 1, 50), (42, 59, 2, 220), (65, 85, 1, 50)):
        heard = [source for step in steps[first:last] for source in step["sources"]]
        assert len(heard) > 0.75 * (last - first)
        assert {source["id"] for source in heard} == {number}
        assert [source["azimuth_deg"] for source in heard] == pytest.approx(
            [azimuth] * len(heard), abs=5
        )


def as_wav(subtype):
    soundfile.write(stream := io.BytesIO(), RAW, RATE, subtype, format="WAV")
    return stream.getvalue()


@pytest.mark.parametrize(
    ("data", "options"),
    [(RAW.tobytes(), ["--sample-rate=16000"]), (as_wav("PCM_24"), [])],
    ids=["raw", "wav"],
)
def test_a_pipe_gives_a_line_a_step_and_an_id_a_talker(data, options):
    done = subprocess.run([*LIVE, "-", *options], input=data, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert_follows([json.loads(line) for line in done.stdout.splitlines()])


@pytest.mark.parametrize("ending", ["interrupt", "closed pipe"])
def test_it_ends_cleanly(ending):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([*LIVE, "-", "--sample-rate=16000"], bufsize=0, **pipes) as process:
        process.stdin.write(RAW[:4000].tobytes())
        assert json.loads(process.stdout.readline())["time_s"] == 0
        if ending == "interrupt":
            process.send_signal(signal.SIGINT)
        else:
            process.stdout.close()
            process.stdin.write(RAW[:4000].tobytes())
        assert process.wait(60) == (130 if ending == "interrupt" else 0)
        assert b"Traceback" not in process.stderr.read()


def test_a_reader_that_falls_behind_drops_sound_and_says_so():
    backlog = streams.Backlog(RATE)
    for block in np.split(RAW, 180):
        backlog.put(block, may_wait=False)
    backlog.end()
    waiting = list(backlog.blocks())
    assert sum(map(len, waiting[1:])) == len(RAW) - waiting[0] < 2.1 * RATE
    steps = list(sfd.live([RAW[:1600], *waiting], "respeaker-usb", RATE))
    assert steps[1]["dropped_s"] == pytest.approx(steps[1]["time_s"] - 0.1)
    view = LiveView()
    assert "s dropped" in [view.text(step) for step in steps][-1]


def test_the_terminals_view_is_redrawn_in_place():
    view = LiveView()
    texts = [view.text(step) for step in sfd.live([RAW], "respeaker-usb", RATE)]
    assert texts[80].startswith("\x1b[4F\x1b[J")
    assert max(map(len, texts[80].splitlines())) <= 100


def test_a_fan_that_sounds_before_anyone_speaks_gets_no_id():
    fan = 0.3 * band_noise(100, 7000, 0, 4 * RATE)
    voice = babble(1, 4)[0] * (SECONDS[: 4 * RATE] > 1.5)
    signals = hiss(free_field(at([220, 50]), BOARD, [fan, voice]).sum(0), 30)
    heard = [source for step in sfd.live([signals], BOARD, RATE) for source in step["sources"]]
    assert {source["id"] for source in heard} == {1}
    assert np.median([source["azimuth_deg"] for source in heard]) == pytest.approx(50, abs=5)


def test_its_memory_does_not_grow():
    def peak(repeats):
        tracemalloc.start()
        assert sum(1 for _ in sfd.live([RAW] * repeats, "respeaker-usb", RATE)) == 90 * repeats
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert 1.1 * peak(2) > peak(6)


def test_a_sound_card_through_portaudio():
    if sys.platform != "linux":
        pytest.skip("the virtual device is ALSA's")
    try:
        import sounddevice  # noqa: F401
    except (ImportError, OSError):
        pytest.skip("PortAudio is not installed")
    Path("in.raw").write_bytes((RAW / 2**15).astype("<f4").tobytes())
    Path("alsa.conf").write_text(f"""
pcm.board {{
  type file slave.pcm {{ type null }} format raw
  file "/dev/null" infile "{Path("in.raw").resolve()}"
}}""")
    configs = f"/usr/share/alsa/alsa.conf:{Path('alsa.conf').resolve()}"
    environment = {**os.environ, "ALSA_CONFIG_PATH": configs}
    # The file device has no clock, so the test paces it, by holding PortAudio's callback back.
    paced = (
        "import time, sfd_keras.io.streams as s; put = s.Backlog.put; s.Backlog.put = lambda "
        "*a, **k: (time.sleep(0.03), put(*a, **k)); "
    )
    command = [*LIVE[:2], paced + LIVE[2], *LIVE[3:], "--device=board", "--sample-rate=16000"]
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        lines = [process.stdout.readline() for _ in range(88)]
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130, process.stderr.read()
    assert_follows([json.loads(line) for line in lines])
    absent = subprocess.run(
        [*LIVE, "--device=other"], env=environment, capture_output=True, text=True
    )
    assert (absent.returncode, "board" in absent.stderr) == (2, True)


def test_what_cannot_be_followed_is_one_line(cli):
    assert_refused(cli("live", "--mics=respeaker-usb"), "--device")
    for data, words in (
        (b"", "no sound"),
        (RAW.tobytes()[:999], "--sample-rate"),
        (as_wav("PCM_16")[:30], "cut off"),
    ):
        done = subprocess.run([*LIVE, "-"], input=data, capture_output=True)
        assert (done.returncode, done.stderr.count(b"\n")) == (2, 1)
        assert words in done.stderr.decode()
    with pytest.raises(sfd.InputError, match="6-channel firmware"):
        next(sfd.live([RAW[:, :1]], "respeaker-usb", RATE))


def test_an_odas_configuration_says_how_raw_samples_are_laid_out():
    mics = ",".join(f"{{ mu = ({x:f}, {y:f}, {z:f}); }}" for x, y, z in BOARD)
    raw = "raw:\n{\n fS = 16000; hopSize = 128; nBits = 32; nChannels = 8;\n interface: { } }"
    Path("a.cfg").write_text(f"{raw}\nmapping: {{ map: (2, 3, 4, 5); }}\nmics = ({mics});")
    data = (np.pad(RAW, ((0, 0), (0, 2))).astype("<i4") << 16).tobytes()
    done = subprocess.run(
        [*SFD, "live", "-", "--mics=a.cfg", "--json"], input=data, capture_output=True
    )
    assert_follows([json.loads(line) for line in done.stdout.splitlines()])


@pytest.mark.parametrize("stall", [0, 20])
def test_a_file_that_stalls_in_the_pipe_loses_nothing(monkeypatch, stall):
    backlog, blocks, now = streams.Backlog(RATE), np.split(RAW, 180), [0.0]
    monkeypatch.setattr(streams, "time", SimpleNamespace(monotonic=lambda: now[0]))
    for index, block in enumerate(blocks[:41]):
        now[0] += 5.0 if index == stall else 0.001
        backlog.put(block)
    sender = threading.Thread(target=lambda: [*map(backlog.put, blocks[41:]), backlog.end()])
    sender.start()
    sender.join(0.2)
    np.testing.assert_array_equal(np.vstack(list(backlog.blocks())), RAW)


def test_a_coded_stream_is_not_taken_for_raw_samples():
    soundfile.write(stream := io.BytesIO(), RAW[:999], RATE, format="FLAC")
    reader, writer = os.pipe()
    os.write(writer, stream.getvalue()[:500])
    with pytest.raises(sfd.InputError, match=r"is FLAC.*ffmpeg"):
        streams.from_pipe(reader, 6, RATE)


def test_a_cards_overflow_is_a_gap_and_its_twins_are_numbered(monkeypatch):
    cards = [
        {"name": "Board", "hostapi": n, "max_input_channels": 6, "default_samplerate": RATE}
        for n in (0, 1)
    ]

    def query(device=None, _kind=None):
        if isinstance(device, str):
            raise ValueError("several match")
        return cards if device is None else cards[device]

    @contextlib.contextmanager
    def recording(*_, callback, finished_callback):
        for began, overflows in ((1.0, False), (1.3, True)):
            times = SimpleNamespace(inputBufferAdcTime=began)
            callback(np.ones((800, 6)), 800, times, SimpleNamespace(input_overflow=overflows))
        yield

    library = {"query_devices": query, "InputStream": recording, "PortAudioError": OSError}
    library["query_hostapis"] = lambda n: {"name": ("MME", "WASAPI")[n]}
    monkeypatch.setattr(streams, "_sounddevice", lambda: SimpleNamespace(**library))
    with pytest.raises(sfd.InputError, match=r"0 for Board \(MME\), 1 for Board \(WASAPI\)"):
        streams.from_device("Board", 6, None)
    assert next(streams.from_device("1", 6, None).blocks) == 0.3 * RATE
