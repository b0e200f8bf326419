"""``sfd evaluate --audio``: methods for recordings, on the same simulated rooms."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.units import SPEED_OF_SOUND, direction
from sfd_keras.common import progress
from sfd_keras.common.errors import one_of
from sfd_keras.common.text import columns, wrapped
from sfd_keras.evaluation import audio_scenes
from sfd_keras.evaluation.audio_scenes import RATE, SPHERE, Talk
from sfd_keras.evaluation.audio_scores import WITHIN_DEG, WITHIN_M, Answer, Score, score
from sfd_keras.pipeline.decompose import answer
from sfd_keras.pipeline.measurement import Measurement
from sfd_keras.pipeline.methods import BROADBAND, NETWORK
from sfd_keras.pipeline.request import Request
from sfd_keras.store.audio_models import find_audio
from sfd_keras.store.catalogue import Folder

FORMAT_VERSION = 1
#: The names of pyroomacoustics' methods there. They find directions only, and need the count.
_PEERS = {"srp": "SRP", "normmusic": "NormMUSIC"}
METHODS = (NETWORK, BROADBAND, *_PEERS)
#: They take frames of so many samples, in this band in Hz.
_PEER_FRAME, _PEER_BAND = 512, [300.0, 6000.0]
SMALL = "small arrays"
#: For each scene inside the sphere there are so many around small arrays.
_SMALL_TO_SPHERE = 4


@dataclass(frozen=True)
class AudioRow:
    """One method's figures on one set of scenes. The field names are the JSON keys."""

    method: str
    arrays: str
    scenes: int
    right: float  #: The share of scenes with the right count, and every talker found.
    count_right: float | None  #: None for a method that is given the count.
    median_error_deg: float | None  #: Around small arrays.
    median_error_m: float | None  #: Inside the sphere.
    covered: float | None  #: The share of the 95 % intervals that hold the truth.
    cpu_seconds: float  #: The median for one scene.
    model: str | None


def by_sfd(talk: Talk, method: str, models: Folder = None) -> Answer:
    """Return the direct sources that one of sfd's methods lists, with no count given."""
    measurement = Measurement.from_signals(talk.samples, talk.microphones, RATE)
    request = Request.create(measurement, None, None, None, None, None, method=method)
    result = answer(request, models, None, 0)
    is_direct = np.array([parent is None for parent in result.reflection_of or []], bool)
    parts = result.positions, result.position_std, result.direction_std_deg
    return Answer(*(each[is_direct] for each in parts))


def _by_peer(talk: Talk, method: str) -> Answer:
    """Return the directions that one of pyroomacoustics' methods finds, given their number."""
    import pyroomacoustics as pra

    dimensions = array_of(talk.microphones).dimensions
    grid: dict[str, Any] = {"dim": 3, "n_grid": 4000}
    if dimensions < 3:
        grid = {"dim": 2, "azimuth": np.radians(np.arange(180 * dimensions))}
    # MUSIC needs a dimension that is left to the noise.
    count = min(len(talk.positions), len(talk.microphones) - (method == "normmusic"))
    finder = pra.doa.algorithms[_PEERS[method]](
        talk.microphones.T, RATE, _PEER_FRAME, c=SPEED_OF_SOUND, num_src=count, **grid
    )
    window = pra.hann(_PEER_FRAME)
    spectra = pra.transform.stft.analysis(talk.samples, _PEER_FRAME, _PEER_FRAME // 2, window)
    finder.locate_sources(spectra.T, freq_range=_PEER_BAND)
    azimuths = np.atleast_1d(finder.azimuth_recon)
    elevations = np.pi / 2 - finder.colatitude_recon if dimensions == 3 else 0 * azimuths
    return Answer(direction(azimuths, np.atleast_1d(elevations)))


def row_of(
    method: str, arrays: str, scores: list[Score], seconds: list[float], model: str | None = None
) -> AudioRow:
    """Return a method's figures, from its score and its CPU time on each of some scenes."""
    errors = np.concatenate([each.errors for each in scores])
    median_error = float(np.median(errors)) if errors.size else None
    is_covered = np.concatenate([each.is_covered for each in scores])
    count_right = float(np.mean([each.has_count for each in scores]))
    return AudioRow(
        method=method,
        arrays=arrays,
        scenes=len(scores),
        right=float(np.mean([each.is_right for each in scores])),
        count_right=None if method in _PEERS else count_right,
        median_error_deg=None if arrays == SPHERE else median_error,
        median_error_m=median_error if arrays == SPHERE else None,
        covered=float(is_covered.mean()) if is_covered.size else None,
        cpu_seconds=float(np.median(seconds)),
        model=model,
    )


@dataclass(frozen=True, eq=False)
class AudioStudy:
    """What is to be compared."""

    methods: Sequence[str]
    scenes: int  #: Around small arrays. A quarter as many more are inside the sphere.
    seed: int
    voices: list[np.ndarray]  #: Dry speech. With none, the voices are synthetic.
    models: Folder = None

    def __post_init__(self) -> None:
        for name in self.methods:
            one_of(name, METHODS)

    @property
    def remarks(self) -> list[str]:
        """What the user should know of the choice of the model."""
        return list(find_audio(self.models).remarks) if NETWORK in self.methods else []

    def _rows(
        self, arrays: str, draw: Callable[..., Talk], count: int, shown: bool
    ) -> list[AudioRow]:
        methods = [name for name in self.methods if arrays == SMALL or name not in _PEERS]
        scores: dict[str, list[Score]] = {name: [] for name in methods}
        seconds: dict[str, list[float]] = {name: [] for name in methods}
        model = str(find_audio(self.models)) if NETWORK in methods else None

        # Each scene is simulated once, and given to every method.
        with progress.bar(arrays, count, " scenes", shown) as bar, progress.hushed():
            for index in range(count if methods else 0):
                talk = draw(index, self.voices, self.seed)
                for name in methods:
                    began = time.process_time()
                    found = (
                        _by_peer(talk, name) if name in _PEERS else by_sfd(talk, name, self.models)
                    )
                    seconds[name].append(time.process_time() - began)
                    scores[name].append(score(talk, found))
                bar.update()
        return [
            row_of(name, arrays, scores[name], seconds[name], model if name == NETWORK else None)
            for name in methods
        ]

    def run(self, shows_progress: bool = False) -> list[AudioRow]:
        """Return a row for each method around small arrays, and then inside the sphere."""
        inside = math.ceil(self.scenes / _SMALL_TO_SPHERE)
        rows = self._rows(SMALL, audio_scenes.small_array_talk, self.scenes, shows_progress)
        return rows + self._rows(SPHERE, audio_scenes.sphere_talk, inside, shows_progress)

    def document(self, rows: list[AudioRow]) -> dict[str, Any]:
        """Return the JSON form."""
        return {
            "format_version": FORMAT_VERSION,
            "scenes": self.scenes,
            "seed": self.seed,
            "rows": [asdict(row) for row in rows],
            "notes": self.remarks,
        }

    def text(self, rows: list[AudioRow]) -> str:
        """Return a table for each set of scenes, and then what they rest on."""
        titles = {
            SMALL: ("1 to 4 talkers around small arrays", f"{WITHIN_DEG:g}°", "°"),
            SPHERE: ("1 to 3 talkers inside a sphere of 20", f"{100 * WITHIN_M:g} cm", "mm"),
        }
        lines = []
        for arrays, (title, tolerance, error_unit) in titles.items():
            if own := [row for row in rows if row.arrays == arrays]:
                header = ["method", "right", "count right", f"median error ({error_unit})"]
                header += ["95 % intervals hold", "CPU (s)"]
                lines.append(f"{title}: {own[0].scenes} scenes, right within {tolerance}")
                lines += [columns(header, [_cells(row) for row in own]), ""]
        voices = (
            "recorded speech" if self.voices else "synthetic babble (--speech takes real voices)"
        )
        notes = [f"Simulated rooms (pyroomacoustics, seed {self.seed}) with {voices}."]
        if any(row.method in _PEERS for row in rows):
            notes.append("pyroomacoustics' methods are given the count. sfd's have to find it.")
        notes += [f"Model: {name}" for name in {row.model for row in rows if row.model}]
        notes += [f"Note: {remark}." for remark in self.remarks]
        return "\n".join([*lines, *map(wrapped, notes), ""])


def _cells(row: AudioRow) -> list[str]:
    def shown(value: float | None, form: str) -> str:
        return "" if value is None else format(value, form)

    error = row.median_error_deg if row.median_error_m is None else 1e3 * row.median_error_m
    return [
        row.method,
        shown(row.right, ".1%"),
        shown(row.count_right, ".1%") or "given",
        shown(error, ".2f"),
        shown(row.covered, ".1%"),
        shown(row.cpu_seconds, ".2f"),
    ]
