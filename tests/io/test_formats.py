import contextlib
import pickle
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.io import savemat

import sfd_keras as sfd
from sfd_keras import InputError
from sfd_keras.common import limits
from support import LEVELS, PLACES, miss
from writers import CSM, MICS, PHASORS, RATE, RECORDINGS, SETUP, SIGNALS


def written(name):
    write, has_geometry = RECORDINGS[name]
    write(Path(name))
    return None if has_geometry else MICS


def assert_right(measurement):
    result = sfd.decompose(measurement, sources=2, method="gridless")
    assert miss(result.positions, PLACES) < 1e-4
    np.testing.assert_allclose(result.levels_db, LEVELS, atol=0.01)


@pytest.mark.parametrize("name", RECORDINGS)
def test_every_format_gives_the_same_sources(name):
    measurement = sfd.read_recording(name, written(name), frequency=500)
    assert_right(measurement)
    assert measurement.calibrated != name.endswith((".wav", ".rf64", ".sofa"))


def test_flac_files_join_as_channels():
    soundfile.write("a.flac", SIGNALS[:, :8], RATE, "PCM_24")
    soundfile.write("b.flac", SIGNALS[:, 8:], RATE, "PCM_24")
    assert_right(sfd.read_recording(["b.flac", "a.flac"], MICS))


def damaged_copies(original, count):
    rng = np.random.default_rng(len(original))
    for _ in range(count):
        copy = bytearray(original)
        kind, at = rng.integers(4), int(len(copy) * rng.random() ** 2)
        if kind == 0:
            del copy[at:]
        elif kind == 1:
            del copy[at : at + rng.integers(1, 30)]
        elif kind == 2:
            copy[at : at + 4] = [b"\xff\xff\xff\x7f", b"\0\0\0\0", b"\xff" * 4][rng.integers(3)]
        else:
            for place in (len(copy) * rng.random(3) ** 2).astype(int):
                copy[place] = rng.integers(256)
        yield bytes(copy)


@pytest.mark.parametrize("name", [*RECORDINGS, "eight.flac"])
def test_damaged_copies_give_a_result_or_an_input_error(name):
    if name in RECORDINGS:
        microphones = written(name)
    else:
        microphones = MICS[:8]
        soundfile.write(name, SIGNALS[:, :8], RATE)
    for index, copy in enumerate(damaged_copies(Path(name).read_bytes(), 300)):
        Path(name).write_bytes(copy)
        with contextlib.suppress(InputError):
            measurement = sfd.read_recording(
                name, microphones, frequency=500 if index % 3 else None
            )
            assert np.isfinite(measurement.data).all()


@pytest.fixture
def mono_files():
    names = [f"mic{number}.wav" for number in range(1, 17)]
    for name, signal in zip(names, SIGNALS.T, strict=True):
        soundfile.write(name, signal, RATE, "FLOAT")
    return sorted(names)


def test_mono_files_are_taken_in_natural_order(mono_files):
    measurement = sfd.read_recording(mono_files, MICS)
    assert_right(measurement)
    assert "mic9.wav, mic10.wav" in measurement.notes[0]


@pytest.mark.parametrize(
    ("frames", "rate", "words"), [(300, RATE, "300 samples"), (400, 8000, "8000")]
)
def test_an_unequal_mono_file_is_named(mono_files, frames, rate, words):
    soundfile.write("mic7.wav", SIGNALS[:frames, 6], rate)
    with pytest.raises(InputError, match=f"mic7.wav has {words}"):
        sfd.read_recording(mono_files, MICS)


@pytest.mark.parametrize("name", ["24.wav", "long.rf64"])
def test_a_cut_off_file_is_named_and_can_still_be_used(name):
    written(name)
    Path(name).write_bytes(Path(name).read_bytes()[:-4000])
    with pytest.raises(InputError, match=r"cut off.*--time 0:0\.07"):
        sfd.read_recording(name, MICS)
    assert_right(sfd.read_recording(name, MICS, time=(0, 0.07), frequency=500))


def test_channels_are_picked_reordered_and_excluded():
    np.save("wide.npy", np.column_stack([np.ones(400), SIGNALS[:, ::-1], np.ones(400)]))
    options = {"sample_rate": RATE, "frequency": 500}
    with pytest.raises(InputError, match=r"18 channels.*16 microphones.*--channels"):
        sfd.read_recording("wide.npy", MICS, **options)
    measurement = sfd.read_recording(
        "wide.npy", MICS, channels=range(17, 1, -1), exclude=[5], **options
    )
    assert_right(measurement)
    assert measurement.channels.tolist() == [n for n in range(17, 1, -1) if n != 5]


def test_several_candidates_are_listed_and_one_can_be_picked():
    savemat("two.mat", {"before": PHASORS.conj(), "after": PHASORS, **SETUP})
    with pytest.raises(InputError, match=r"'before' \(16,\), 'after' \(16,\).*--variable"):
        sfd.read_recording("two.mat")
    assert_right(sfd.read_recording("two.mat", variable="after"))
    assert_right(sfd.read_recording("two.mat", variable="before", conjugate=True))


def test_the_obvious_candidate_is_taken_and_named():
    np.savez("a.npz", pressure=PHASORS, noise=PHASORS * 1j, truth=np.ones((16, 3)), **SETUP)
    assert "'pressure' (16,), geometry 'microphones'" in sfd.read_recording("a.npz").notes[0]


@pytest.mark.parametrize(
    ("arrays", "options", "words"),
    [
        ({"x": SIGNALS}, {}, "--sample-rate"),
        ({"x": SIGNALS[:16], "fs": RATE}, {}, "either of its axes"),
        ({"x": np.triu(CSM), "f": 500}, {}, "not Hermitian"),
        ({"x": PHASORS}, {}, "--freq"),
        ({"x": PHASORS, "f": 500}, {"frequency": 700}, "holds 500 Hz"),
        ({"x": 0 * SIGNALS, "fs": RATE}, {}, "all zero"),
        ({"x": SIGNALS, "fs": RATE}, {"frequency": 2000}, "Nyquist"),
        ({"x": SIGNALS, "fs": RATE}, {"band": (100, 2100)}, "Nyquist"),
        ({"x": SIGNALS, "fs": RATE}, {"frequency": 0}, "--freq"),
        ({"x": SIGNALS, "fs": RATE}, {"frequency": -1}, "--freq"),
        ({"x": SIGNALS, "fs": RATE}, {"frequency": 5}, "periods"),
        ({"x": SIGNALS, "fs": RATE}, {"time": (3, 4)}, "ends at 0.1 s"),
        ({"x": SIGNALS, "fs": RATE}, {"exclude": [0]}, "from 1 to 16"),
        ({"x": SIGNALS, "fs": RATE}, {"calibration": [1, 2]}, "2 factors for 16"),
        ({"note": "text"}, {}, "no recording"),
    ],
)
def test_unusable_content_names_the_cause(arrays, options, words):
    np.savez("a.npz", **arrays)
    with pytest.raises(InputError, match=words):
        sfd.read_recording("a.npz", MICS, **options)


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


def test_pickles_are_never_loaded():
    np.savez("a.npz", pressure=np.array([Trap()]), **SETUP)
    np.save("a.npy", np.array([Trap()]))
    Path("b.npy").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npz", "a.npy", "b.npy"):
        with pytest.raises(InputError, match=r"pickle|not a \.npy"):
            sfd.read_recording(name, MICS)
    assert not Path("sprung").exists()


@pytest.mark.parametrize("name", ["time.npz", "csm.mat", "plus.h5"])
def test_an_array_beyond_the_limit_is_refused(name, monkeypatch):
    written(name)
    monkeypatch.setattr(limits, "ARRAY_BYTES", 2000)
    with pytest.raises(InputError, match="the limit"):
        sfd.read_recording(name)
