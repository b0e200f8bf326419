"""One STFT, one pass, and no answer that depends on how the samples were cut."""

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import ShortTimeFFT

import sfd_keras as sfd
from recordings import RATE, RING, at, babble, free_field, hiss
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.dsp.statistics import gather
from sfd_keras.dsp.stft import Stft
from sfd_keras.io.source import SampleSource

TALK = hiss(free_field(at([40, 200]), RING, babble(2, 1.5)).sum(0)).astype(np.float32)
CUTS = st.lists(st.integers(0, len(TALK)), max_size=12).map(sorted)


@given(CUTS, st.sampled_from([2, 4]))
def test_the_inverse_gives_the_samples_back(cuts, overlap):
    stft = Stft(256, RATE, overlap=overlap, invertible=True)
    blocks = [each for each in np.split(TALK.T, cuts, axis=1) if each.size]
    np.testing.assert_allclose(
        np.hstack(list(stft.inverse(stft.forward(blocks), len(TALK)))), TALK.T, atol=1e-6
    )


def test_the_stft_is_scipys():
    stft = Stft(256, RATE)
    theirs = ShortTimeFFT(stft.window, 128, RATE, phase_shift=None).stft(TALK[:, 0].astype(float))
    np.testing.assert_allclose(
        np.hstack(list(stft.forward([TALK.T])))[:, 2:100, 0], theirs[:, 2:100], atol=1e-6
    )


@settings(max_examples=8)
@given(CUTS)
def test_blocks_of_any_size_give_the_same_statistics_and_live_steps(cuts):
    source = SampleSource(TALK, np.arange(6), np.ones(6), 0, len(TALK), RATE)
    whole, cut = (
        gather(source, np.split(TALK.T, each, axis=1), array_of(RING), None) for each in ([], cuts)
    )
    assert whole.choice == cut.choice
    (ours,), (theirs,) = (each.spectra(whole.choice.leading) for each in (whole, cut))
    np.testing.assert_array_equal(ours.values, theirs.values)
    assert list(sfd.live(np.split(TALK, cuts), RING, RATE)) == list(sfd.live([TALK], RING, RATE))


@pytest.mark.parametrize(
    "work",
    [lambda: sfd.decompose(sfd.read_recording("a.wav", RING)), lambda: sfd.track("a.wav", RING)],
    ids=["decompose", "track"],
)
@pytest.mark.parametrize(("repeats", "passes"), [(1, 1), (34, 4)])
def test_a_short_take_is_read_once_and_a_long_one_four_times(monkeypatch, work, repeats, passes):
    """One pass gathers the spectra. A take that is not kept in memory has the networks' three."""
    soundfile.write("a.wav", np.tile(TALK, (repeats, 1)), RATE, "FLOAT")
    counts, read = [], soundfile.SoundFile.read

    def counted(*arguments, **options):
        counts.append(len(block := read(*arguments, **options)))
        return block

    monkeypatch.setattr(soundfile.SoundFile, "read", counted)
    work()
    overlap = 0.05 * (passes - 1)
    assert sum(counts) == pytest.approx(
        passes * repeats * len(TALK), abs=overlap * len(TALK) * repeats
    )
