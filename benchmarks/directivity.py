"""Directional sources at the paper's array and 500 Hz, with no count given.

The truth is made of monopoles alone, by the closed form: a first-order source is a monopole with
three small dipoles, and a cabinet is a cloud of them. A scene is right if it has the true count,
with each source within 15 cm.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

import sfd_keras as sfd
from benchmarks.common import show, timed
from sfd_keras.acoustics.spherical_design import fibonacci_spiral

HERTZ, K = 500.0, 2 * np.pi * 500 / 343
ARRAY, BALL = sfd.paper_array(), sfd.Ball((0, 0, 0), 0.8)
_IMPEDANCE = 1.4 * 101_325 / 343


class Source(NamedTuple):
    """Monopoles about a centre."""

    centre: np.ndarray  #: (3,) in m
    offsets: np.ndarray  #: (Q, 3) in m
    amplitudes: np.ndarray  #: (Q,) in Pa·m

    def field(self, points: np.ndarray) -> np.ndarray:
        """(N,) in Pa."""
        distance = np.linalg.norm(points[:, None] - self.centre - self.offsets, axis=2)
        return np.exp(-1j * K * distance) / (4 * np.pi * distance) @ self.amplitudes

    @property
    def power_db(self) -> float:
        """Re 1 pW: the monopoles' mutual radiation resistances go as sin(kd) / kd."""
        gaps = np.linalg.norm(self.offsets[:, None] - self.offsets, axis=2)
        squared = (self.amplitudes.conj() @ np.sinc(K * gaps / np.pi) @ self.amplitudes).real
        return float(10 * np.log10(squared / (8 * np.pi * _IMPEDANCE) / 1e-12))

    def at_level(self, amplitude: float) -> "Source":
        """The same with the power of a monopole of that amplitude."""
        plain = Source(self.centre, np.zeros((1, 3)), np.array([amplitude]))
        return self._replace(
            amplitudes=self.amplitudes * 10 ** ((plain.power_db - self.power_db) / 20)
        )


def _complex(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.normal(size=(count, 2)) @ [1, 1j] / np.sqrt(2)


def _places(rng: np.random.Generator, count: int, gap: float) -> np.ndarray:
    while True:
        places = BALL.sample(rng, (count,))
        if (np.linalg.norm(places[:, None] - places, axis=2) + np.eye(count) >= gap).all():
            return places


def first_order(centre: np.ndarray, rng: np.random.Generator) -> Source:
    """With random weights on the four waves."""
    step, weights = 1e-3, _complex(rng, 4)
    dipoles = np.sqrt(3) * weights[1:] / (2j * K * step)
    offsets = np.vstack([np.zeros(3), step * np.eye(3), -step * np.eye(3)])
    return Source(centre, offsets, np.concatenate([weights[:1], dipoles, -dipoles]))


def cabinet(centre: np.ndarray, rng: np.random.Generator) -> Source:
    """Twelve monopoles of random amplitude, 16 cm across."""
    return Source(centre, 0.08 * fibonacci_spiral(12), _complex(rng, 12))


def _noisy(clean: np.ndarray, snr_db: float, rng: np.random.Generator) -> np.ndarray:
    return clean + _complex(rng, len(clean)) * np.sqrt(np.mean(np.abs(clean) ** 2)) * 10 ** (
        -snr_db / 20
    )


def rough_scenes(seed: int, stream: int = 1) -> tuple[list[Source], np.ndarray]:
    """One to four sources, of which a third are monopoles, in a diffuse field and with mismatch."""
    rng = np.random.default_rng([stream, seed, 2])
    sources = [
        (
            first_order(centre, rng)
            if rng.random() > 1 / 3
            else Source(centre, np.zeros((1, 3)), _complex(rng, 1))
        ).at_level(10 ** (-rng.uniform(0, 6) / 20))
        for centre in _places(rng, rng.integers(1, 5), 0.3)
    ]
    clean = sum(each.field(ARRAY) for each in sources)
    diffuse = np.exp(1j * K * ARRAY @ fibonacci_spiral(300).T) @ _complex(rng, 300)
    diffuse *= np.linalg.norm(clean) / np.linalg.norm(diffuse) * 10 ** (-rng.uniform(8, 25) / 20)
    gains = 10 ** (rng.normal(size=64) / 20) * np.exp(1j * np.radians(5) * rng.normal(size=64))
    return sources, _noisy((clean + diffuse) * gains, 30, rng)


def cabinets(seed: int, stream: int = 1) -> tuple[list[Source], np.ndarray]:
    """One or two, at 30 dB SNR."""
    rng = np.random.default_rng([stream, seed, 3])
    places = _places(rng, 1 + seed % 2, 0.4)
    sources = [cabinet(centre, rng).at_level(rng.uniform(0.5, 1)) for centre in places]
    return sources, _noisy(sum(each.field(ARRAY) for each in sources), 30, rng)


def judged(sources: list[Source], pressure: np.ndarray, directivity: int | str) -> list[float]:
    """Whether the count and the scene are right, the SDR 3 m away, the power's error, and ms."""
    result, seconds = timed(lambda: sfd.decompose(pressure, ARRAY, HERTZ, directivity=directivity))
    far = 3 * fibonacci_spiral(200)
    true = sum(each.field(far) for each in sources)
    sdr = 20 * np.log10(np.linalg.norm(true) / np.linalg.norm(result.field(far) - true))
    if len(result.positions) != len(sources):
        return [0, 0, sdr, np.nan, 1e3 * seconds]
    gaps = np.linalg.norm(result.positions[:, None] - [each.centre for each in sources], axis=2)
    rows, columns = linear_sum_assignment(gaps)
    powers = result.sound_power_db[rows] - [sources[index].power_db for index in columns]
    return [100, 100 * (gaps[rows, columns].max() < 0.15), sdr, np.abs(powers).max(), 1e3 * seconds]


def _ideal(count: int) -> None:
    rng, rows = np.random.default_rng([1, 4]), []
    for sources in (1, 2):
        orders, seconds = [], []
        for _ in range(count):
            places, amplitudes = (
                BALL.sample(rng, (sources,)),
                rng.uniform(-1, 1, (sources, 2)) @ [1, 1j],
            )
            clean = Source(np.zeros(3), places, amplitudes).field(ARRAY)
            pressure = _noisy(clean, 20, rng)
            runs = [
                timed(lambda p=pressure, d=order: sfd.decompose(p, ARRAY, HERTZ, directivity=d))
                for order in (0, "auto")
            ]
            orders += runs[1][0].order.tolist()
            seconds.append([each[1] for each in runs])
        times = [*np.median(seconds, axis=0), *np.mean(seconds, axis=0)]
        rows.append([sources, 100 * np.mean(np.equal(orders, 0)), *(1e3 * each for each in times)])
    header = ["sources", "order 0 (%)", "median ms, 0", "auto", "mean ms, 0", "auto"]
    show(f"{count} of the paper's ideal scenes, 20 dB, with no count", header, rows)


def run(small: bool) -> None:
    """Print the tables, for the test seeds."""
    from threadpoolctl import threadpool_limits

    rows = []
    with threadpool_limits(1):
        for draw, count in ((rough_scenes, 200), (cabinets, 60)):
            scenes = [draw(seed) for seed in range(1 if small else count)]
            for directivity in (0, "auto"):
                scores = np.array([judged(*each, directivity) for each in scenes])
                powers = scores[np.isfinite(scores[:, 3]), 3]
                middle = [np.median(scores[:, 2]), np.median(powers) if powers.size else ""]
                name = f"{len(scenes)} {draw.__name__.replace('_', ' ')}"
                rows.append(
                    [
                        name,
                        directivity,
                        *scores[:, :2].mean(axis=0),
                        *middle,
                        np.median(scores[:, 4]),
                    ]
                )
        header = ["scenes", "directivity", "count right (%)", "right (%)", "SDR at 3 m (dB)"]
        show("Medians, but for the shares", [*header, "power's error (dB)", "ms"], rows)
        _ideal(2 if small else 300)
