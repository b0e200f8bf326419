import tracemalloc

import numpy as np
import pytest
import soundfile
from scipy.signal import csd

import sfd_keras as sfd
from sfd_keras.dsp import statistics
from support import AMPLITUDES, LEVELS, PLACES, SPHERE, gaussian, green, miss, tone, warned


def read(signals, rate=8000, subtype="FLOAT", **options):
    soundfile.write("take.wav", signals, rate, subtype)
    return sfd.read_recording("take.wav", SPHERE, **options)


def two_noises(coherent, seconds=4, rate=8000):
    """Sources with flat spectra from 600 to 900 Hz, at the usual levels."""
    hertz = np.fft.rfftfreq(seconds * rate, 1 / rate)
    bins = np.flatnonzero((hertz > 600) & (hertz < 900))
    phases = np.exp(1j * np.angle(gaussian((len(bins), 1 if coherent else 2))))
    spectrum = np.zeros((len(hertz), 64), complex)
    for index, amplitudes in zip(bins, phases * AMPLITUDES, strict=True):
        spectrum[index] = amplitudes @ green(PLACES, hertz=hertz[index])
    return np.fft.irfft(spectrum, axis=0) * seconds * rate / 2 / np.sqrt(len(bins))


@pytest.mark.parametrize("hertz", [500, 733.3, 736.2])
@pytest.mark.parametrize("told", [True, False])
def test_a_tone_on_or_between_bins(hertz, told):
    measurement = read(tone(hertz), frequency=hertz if told else None)
    result = sfd.decompose(measurement)
    assert measurement.frequencies == pytest.approx([hertz], abs=0.01)
    assert miss(result.positions, PLACES) < 1e-4
    np.testing.assert_allclose(result.amplitudes, AMPLITUDES, atol=0.01)


@pytest.mark.parametrize("coherent", [True, False])
def test_a_band_gives_positions_levels_and_spectra(coherent):
    result = sfd.decompose(read(two_noises(coherent), band=(550, 950)))
    assert miss(result.positions, PLACES) < 2e-3
    np.testing.assert_allclose(result.levels_db, LEVELS, atol=0.2)
    summed = 10 * np.log10((10 ** (result.spectra_db / 10)).sum(axis=1))
    np.testing.assert_allclose(summed, result.levels_db)
    assert (result.spectra_db[:, 0] < result.spectra_db.max(axis=1) - 30).all()


def test_without_a_tone_a_band_is_chosen_and_named():
    measurement = read(two_noises(False, seconds=2) + tone(20, seconds=2))
    assert "third octave 707:891 Hz" in measurement.notes[-1]


def test_cross_spectra_are_welchs(monkeypatch):
    monkeypatch.setattr(statistics, "BLOCK_VALUES", 1000)
    signals = np.random.default_rng(0).normal(size=(9000, 64)).astype(np.float32) / 8
    measurement = read(signals, band=(1000, 1100))
    step = np.diff(measurement.frequencies)[0]
    hertz, density = csd(
        signals[:, 1], signals[:, 0], 8000, nperseg=round(8000 / step), detrend=False
    )
    ours = (measurement.data[..., 0] * measurement.data[..., 1].conj()).sum(axis=1) / 2
    np.testing.assert_allclose(ours, density[np.isin(hertz, measurement.frequencies)] * step, 1e-3)


def test_a_time_window_and_calibration():
    gains = np.linspace(1, 3, 64)
    signals = np.vstack([tone()[:, ::-1], tone() / gains])
    result = sfd.decompose(read(signals, time=(0.5, 9), calibration=gains), method="gridless")
    assert result.calibrated
    np.testing.assert_allclose(result.amplitudes, AMPLITUDES, atol=1e-3)
    halved = sfd.decompose(read(tone(), sensitivity=2))
    np.testing.assert_allclose(halved.levels_db, LEVELS - 6.02, atol=0.01)


@pytest.mark.parametrize(
    ("spoil", "subtype", "cause"),
    [
        (lambda x: 0 * x, "PCM_16", "silent"),
        (lambda x: np.clip(x, -0.7 * x.max(), 0.7 * x.max()), "FLOAT", "clipped"),
        (lambda x: np.clip(1.5 * x / x.max(), -1, 1), "PCM_16", "clipped"),
        (lambda x: np.where(np.arange(len(x)) == 900, np.nan, x), "FLOAT", "NaN"),
        (lambda x: np.random.default_rng(0).normal(size=len(x)) / 10, "FLOAT", "noise"),
    ],
)
def test_a_bad_channel_is_named_and_left_out(spoil, subtype, cause):
    signals = tone(533.3)
    signals[:, 8] = spoil(signals[:, 8])
    result = sfd.decompose(read(signals, subtype=subtype))
    assert warned(result, "left out channel 9", cause)
    assert miss(result.positions, PLACES) < 1e-4


@pytest.mark.parametrize(("hertz", "scale"), [(60, 1), (100, 0.003), (12000, 1)])
def test_rounding_is_not_taken_for_clipping(hertz, scale):
    assert not read(tone(hertz, 48000) * scale, 48000, "PCM_16", frequency=hertz).warnings


def test_memory_does_not_grow_with_length():
    def peak(repeats):
        soundfile.write("take.wav", np.tile(tone().astype(np.float32), (repeats, 1)), 8000)
        tracemalloc.start()
        sfd.read_recording("take.wav", SPHERE, band=(450, 550))
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(120) < 1.2 * peak(30)


def test_levels_agree_with_acoulars():
    ac = pytest.importorskip("acoular")
    ac.config.global_caching = "none"
    place, geometry = (0.3, -0.2, 0.4), ac.MicGeom(pos_total=SPHERE.T)
    noise = ac.WNoiseGenerator(sample_freq=8192, num_samples=32768, seed=1, rms=0.5)
    source = ac.PointSource(signal=noise, mics=geometry, loc=place)
    np.save("take.npy", np.vstack([block.copy() for block in source.result(4096)]))
    spectra = ac.PowerSpectra(source=source, block_size=1024, window="Hanning", overlap="50%")
    steer = ac.SteeringVector(grid=ac.ImportGrid(pos=np.array([place]).T), mics=geometry)
    at_origin = ac.BeamformerBase(freq_data=spectra, steer=steer).synthetic(800, 3)
    at_one_metre = ac.L_p(at_origin).item() + 20 * np.log10(np.linalg.norm(place))
    result = sfd.decompose(
        sfd.read_recording("take.npy", SPHERE, sample_rate=8192, band=(713, 898))
    )
    assert miss(result.positions, [place]) < 2e-3
    assert result.levels_db[0] == pytest.approx(at_one_metre, abs=0.5)
