"""Third octaves, against a filter bank and against IEC 61260-1."""

import numpy as np
import pytest
from pyoctaveband import octavefilter

import sfd_keras as sfd
from benchmarks.machine import RATE, heard
from benchmarks.real_world import band_noise
from sfd_keras.acoustics.weighting import ThirdOctaves
from sfd_keras.dsp.low_bands import LowBands, PooledWelch
from support import PLACES, SPHERE, green, noisy, spiral

ARRAY = spiral(16, 0.4)
PLACE = np.array([[0.3, 0.2, 1.0]])
SAMPLES = 4 * RATE
#: Table 1 of the standard for class 1: octave-band powers of G from the middle, and the least and
#: the most attenuation there in dB.
CLASS_1 = [(0, -0.4, 0.4), (1 / 8, -0.4, 0.5), (1 / 4, -0.4, 0.7), (3 / 8, -0.4, 1.4)]
CLASS_1 += [(1, 16.6, np.inf), (2, 40.5, np.inf), (3, 60, np.inf), (4, 70, np.inf)]


def found(signals, **options):
    return sfd.decompose(sfd.Measurement.from_signals(signals, ARRAY, RATE, **options))


def by_band(result, source=0):
    return dict(zip(result.third_octaves_hz.tolist(), result.third_octaves_db[source], strict=True))


def hum(hertz):
    return np.sqrt(2) * np.sin(2 * np.pi * hertz * np.arange(SAMPLES) / RATE)


def test_a_noise_with_a_hum_and_a_burst_has_a_filter_banks_levels():
    rng = np.random.default_rng(0)
    spectrum = np.fft.rfft(band_noise(rng, SAMPLES, RATE, (35, 9000)))
    pink = np.fft.irfft(spectrum / np.sqrt(np.arange(len(spectrum)) + 1))
    burst = band_noise(rng, SAMPLES, RATE, (150, 380)) * (np.abs(np.arange(SAMPLES) - RATE) < 2000)
    sound = pink / pink.std() + 0.7 * hum(100) + 4 * burst
    levels, _ = octavefilter(sound / (4 * np.pi), RATE, fraction=3, limits=[49, 6400])
    ours = by_band(found(heard(sound[None], PLACE, ARRAY)))
    assert [ours[hertz] for hertz in ours if 50 <= hertz <= 6300] == pytest.approx(levels, abs=1)


@pytest.mark.parametrize(("power", "least", "most"), CLASS_1)
@pytest.mark.parametrize("side", [1, -1])
def test_the_band_at_50_hz_meets_class_1(power, least, most, side):
    # The standard narrows an octave band's frequencies to a third octave's in this way.
    g = 10**0.3
    ratio = 1 + (g ** (1 / 6) - 1) / (g**0.5 - 1) * (g**power - 1)
    seconds = 20
    tone = np.sqrt(2) * np.sin(2 * np.pi * 10**1.7 * ratio**side * np.arange(seconds * 1000) / 1000)

    # The standard's tone is steady, so this one starts and ends gently.
    fade = np.hanning(len(tone))
    welch = PooledWelch(LowBands(17, 17, 0.5), len(tone), 1000, 1)
    welch.push((tone * fade / np.sqrt(np.mean(fade**2)))[None])
    attenuation = -10 * np.log10(welch.finish().values.real.sum())
    assert least < attenuation < most


@pytest.mark.parametrize(("hertz", "band", "beside"), [(100, 100, 125), (120, 125, 100)])
def test_a_motors_hum_beside_a_fan_lies_in_its_own_band(hertz, band, beside):
    places = np.array([[-0.35, -0.45, 1], [0.4, -0.1, 1.05]])
    fan = band_noise(np.random.default_rng(0), SAMPLES, RATE, (60, 6000))
    result = found(heard(np.array([hum(hertz) + hum(1600) + hum(3100) / 2, fan]), places, ARRAY))
    motor = by_band(result, result.positions[:, 0].argmin())
    assert motor[band] == pytest.approx(20 * np.log10(1 / (4 * np.pi * 2e-5)), abs=1)
    assert not motor[beside] > motor[band] - 20
    assert not any("electrical" in each for each in result.warnings)


def test_tones_fill_only_their_own_bands():
    hertz = [500, 1000, 1500]
    snapshots = [green(PLACES[:1], hertz=each) for each in hertz]
    result = sfd.decompose(sfd.Measurement.from_snapshots(snapshots, SPHERE, hertz), sources=1)
    assert result.third_octaves_hz.tolist() == [500, 1000, 1600]
    assert result.third_octaves_db == pytest.approx(result.spectra_db, abs=1e-6)


def test_half_a_band_is_left_out():
    sound = band_noise(np.random.default_rng(0), RATE, RATE, (300, 6000))
    signals = heard(sound[None], PLACE, ARRAY)
    assert list(by_band(found(signals, band=(1000, 2250)))) == [1250, 1600, 2000]
    assert list(by_band(found(signals, band=(1000, 1100)))) == []
    assert ThirdOctaves.of(np.arange(900.0, 1122, 25)).nominal_hz == 1000


@pytest.mark.parametrize("options", [{}, {"band": (1410, 2820)}], ids=["whole", "an octave"])
def test_the_bands_add_up_to_what_is_explained(options):
    rng = np.random.default_rng(0)
    signals = heard(band_noise(rng, RATE, RATE, (300, 6000))[None], PLACE, ARRAY)
    signals += 0.5 * signals.std() * rng.normal(size=signals.shape)
    result = found(signals, **options)
    hertz = np.fft.rfftfreq(RATE, 1 / RATE)[1:]
    power = (np.abs(np.fft.rfft(signals, axis=0)[1:]) ** 2).sum(axis=1)
    in_bands = [power[np.abs(np.log10(hertz / f)) < 0.05].sum() for f in result.third_octaves_hz]
    unexplained = np.average(result.third_octaves_unexplained, weights=in_bands)
    assert 1 - unexplained == pytest.approx(result.explained, abs=0.03)


def test_a_snapshots_band_has_what_is_not_explained():
    result = sfd.decompose(noisy(green(PLACES[:1])[0], 6), SPHERE, 500, 1, method="gridless")
    assert result.third_octaves_unexplained == pytest.approx([1 - result.explained])
