"""``sfd evaluate --audio``: the methods for recordings, on the same simulated rooms.

There are two sets of scenes: talkers around small arrays, and talkers inside a sphere. A *talk* is
one such scene. The *peers* are pyroomacoustics' methods SRP-PHAT and NormMUSIC. They find
directions only and need the count, so they take part only around small arrays.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.units import MM_PER_M, SPEED_OF_SOUND, direction
from sfd_keras.common import progress
from sfd_keras.common.errors import checked_name
from sfd_keras.common.text import aligned_table, wrapped
from sfd_keras.evaluation import audio_scenes
from sfd_keras.evaluation.audio_scenes import RATE, SPHERE, Talk
from sfd_keras.evaluation.audio_scores import TOLERANCE_DEG, TOLERANCE_M, Answer, Score, score
from sfd_keras.pipeline.decompose import decompose_request
from sfd_keras.pipeline.measurement import Measurement
from sfd_keras.pipeline.methods import BROADBAND, NETWORK
from sfd_keras.pipeline.request import Request
from sfd_keras.store.audio_models import find_audio
from sfd_keras.store.catalogue import Folder

#: The version of the JSON form.
FORMAT_VERSION = 1
#: What pyroomacoustics calls each peer, by our name for it.
_PEERS = {"srp": "SRP", "normmusic": "NormMUSIC"}
#: The names of all methods that can be scored.
METHODS = (NETWORK, BROADBAND, *_PEERS)
#: The length of the peers' STFT frames, in samples. The frames overlap by half.
_PEER_FRAME_LENGTH = 512
#: The limits of the band that the peers use, in Hz.
_PEER_BAND_HZ = [300.0, 6000.0]
#: The number of directions in the peers' grid, for an array that is neither flat nor a line.
_PEER_DIRECTIONS = 4000
#: The name of the set of scenes around small arrays. ``SPHERE`` is that of the other set.
SMALL_ARRAY_SET = "small arrays"
#: The number of scenes around small arrays for each scene inside the sphere.
_SMALL_SCENES_PER_SPHERE_SCENE = 4


class _TableHeading(NamedTuple):
    """The words above the table for one set of scenes."""

    title: str  #: What the scenes are.
    tolerance: str  #: The largest error of a talker who counts as found, with its unit.
    error_unit: str  #: The unit in which the median error is shown.


#: The headings, by the name of their set of scenes.
_HEADINGS = {
    SMALL_ARRAY_SET: _TableHeading(
        "1 to 4 talkers around small arrays", f"{TOLERANCE_DEG:g}°", "°"
    ),
    SPHERE: _TableHeading(
        "1 to 3 talkers inside a sphere of 20", f"{100 * TOLERANCE_M:g} cm", "mm"
    ),
}


@dataclass(frozen=True)
class AudioRow:
    """One method's results on one set of scenes. The field names are the JSON keys."""

    method: str  #: The method's name, one of ``METHODS``.
    arrays: str  #: The name of the set of scenes: ``SMALL_ARRAY_SET`` or ``SPHERE``.
    scenes: int  #: The number of scenes in the set.
    right: float  #: The share of scenes with the right count, and every talker found.
    #: The share of scenes with the right count, or None for a method that is given the count.
    count_right: float | None
    median_error_deg: float | None  #: The talkers' median error in degrees, around small arrays.
    median_error_m: float | None  #: The talkers' median error in m, inside the sphere.
    #: The share of the 95 % intervals that contain the truth, if there are any.
    covered: float | None
    cpu_seconds: float  #: The median CPU time for one scene, in seconds.
    model: str | None  #: The name of the networks, for the method that uses them.


def _sfd_answer(talk: Talk, method: str, models: Folder = None) -> Answer:
    """Return the direct sources that one of sfd's methods lists, with no count given."""
    # The request is that of ``sfd.decompose`` with no option but the method.
    measurement = Measurement.from_signals(talk.samples, talk.microphones, RATE)
    request = Request.create(
        measurement,
        microphones=None,
        frequency=None,
        sources=None,
        region=None,
        speed_of_sound=None,
        method=method,
    )
    result = decompose_request(request, models, server=None, timeout=0)

    # A source that is listed as another's reflection is no talker.
    is_direct = np.array([parent is None for parent in result.reflection_of or []], bool)
    return Answer(
        result.positions[is_direct],
        result.position_std[is_direct],
        result.direction_std_deg[is_direct],
    )


def _peer_answer(talk: Talk, method: str) -> Answer:
    """Return the directions that one of pyroomacoustics' methods finds, given their number."""
    import pyroomacoustics as pra

    # A flat array is scanned in whole degrees of azimuth, and a line over only half of the circle.
    dimensions = array_of(talk.microphones).dimensions
    grid: dict[str, Any]
    if dimensions < 3:
        grid = {"dim": 2, "azimuth": np.radians(np.arange(180 * dimensions))}
    else:
        grid = {"dim": 3, "n_grid": _PEER_DIRECTIONS}

    # MUSIC needs a noise subspace of at least one dimension.
    noise_dimensions = 1 if method == "normmusic" else 0
    count = min(len(talk.positions), len(talk.microphones) - noise_dimensions)
    finder = pra.doa.algorithms[_PEERS[method]](
        talk.microphones.T, RATE, _PEER_FRAME_LENGTH, c=SPEED_OF_SOUND, num_src=count, **grid
    )
    window = pra.hann(_PEER_FRAME_LENGTH)
    hop = _PEER_FRAME_LENGTH // 2
    spectra = pra.transform.stft.analysis(talk.samples, _PEER_FRAME_LENGTH, hop, window)
    finder.locate_sources(spectra.T, freq_range=_PEER_BAND_HZ)

    # The directions are given as points at 1 m.
    azimuths = np.atleast_1d(finder.azimuth_recon)
    elevations = np.pi / 2 - finder.colatitude_recon if dimensions == 3 else 0 * azimuths
    return Answer(direction(azimuths, np.atleast_1d(elevations)))


def _row_of(
    method: str, scene_set: str, scores: list[Score], seconds: list[float], model: str | None = None
) -> AudioRow:
    """Return a method's results, from its score and its CPU time on each scene of a set."""
    # The errors and the intervals are pooled over the scenes. A talker who is paired with no source
    # has no error, and so does not count in the median.
    errors = np.concatenate([scene.errors for scene in scores])
    median_error = float(np.median(errors)) if errors.size else None
    is_covered = np.concatenate([scene.is_covered for scene in scores])

    # The other results count each scene once.
    count_right = float(np.mean([scene.has_count for scene in scores]))
    return AudioRow(
        method=method,
        arrays=scene_set,
        scenes=len(scores),
        right=float(np.mean([scene.is_right for scene in scores])),
        count_right=None if method in _PEERS else count_right,
        median_error_deg=None if scene_set == SPHERE else median_error,
        median_error_m=median_error if scene_set == SPHERE else None,
        covered=float(is_covered.mean()) if is_covered.size else None,
        cpu_seconds=float(np.median(seconds)),
        model=model,
    )


def _cell(value: float | None, form: str) -> str:
    """Return a number in a format, or an empty cell if there is none."""
    return "" if value is None else format(value, form)


def _cells(row: AudioRow) -> list[str]:
    """Return a row's cells in the table."""
    error = row.median_error_deg if row.median_error_m is None else MM_PER_M * row.median_error_m
    return [
        row.method,
        _cell(row.right, ".1%"),
        _cell(row.count_right, ".1%") or "given",
        _cell(error, ".2f"),
        _cell(row.covered, ".1%"),
        _cell(row.cpu_seconds, ".2f"),
    ]


def _table_lines(heading: _TableHeading, rows: list[AudioRow]) -> list[str]:
    """Return the title, the table and a blank line for the rows of one set of scenes."""
    title = f"{heading.title}: {rows[0].scenes} scenes, right within {heading.tolerance}"
    error_title = f"median error ({heading.error_unit})"
    header = ["method", "right", "count right", error_title, "95 % intervals hold", "CPU (s)"]
    return [title, aligned_table(header, [_cells(row) for row in rows]), ""]


@dataclass(frozen=True, eq=False)
class AudioStudy:
    """The methods for recordings that are to be compared, and the scenes for that comparison."""

    methods: Sequence[str]  #: The methods' names, each one of ``METHODS``.
    #: The number of scenes around small arrays. A further quarter of this are inside the sphere.
    scenes: int
    seed: int  #: The same seed gives the same scenes.
    voices: list[np.ndarray]  #: Dry speech at ``RATE``. With none, the voices are synthetic.
    models: Folder = None  #: Where the user's own models are.

    def __post_init__(self) -> None:
        for name in self.methods:
            checked_name(name, METHODS)

    @property
    def remarks(self) -> list[str]:
        """What the user should know of the choice of the model."""
        return list(find_audio(self.models).remarks) if NETWORK in self.methods else []

    def _answer_of(self, method: str, talk: Talk) -> Answer:
        """Return what one method lists for a talk."""
        if method in _PEERS:
            return _peer_answer(talk, method)
        return _sfd_answer(talk, method, self.models)

    def _rows(
        self, scene_set: str, draw_talk: Callable[..., Talk], count: int, shows_progress: bool
    ) -> list[AudioRow]:
        """Return a row for each method that can run on a set of ``count`` scenes."""
        takes_peers = scene_set == SMALL_ARRAY_SET
        methods = [name for name in self.methods if takes_peers or name not in _PEERS]
        scores: dict[str, list[Score]] = {name: [] for name in methods}
        seconds: dict[str, list[float]] = {name: [] for name in methods}
        network_model = str(find_audio(self.models)) if NETWORK in methods else None

        # Each scene is simulated once, and given to every method.
        with progress.bar(scene_set, count, " scenes", shows_progress) as bar, progress.hushed():
            for index in range(count if methods else 0):
                talk = draw_talk(index, self.voices, self.seed)
                for name in methods:
                    began = time.process_time()
                    method_answer = self._answer_of(name, talk)
                    seconds[name].append(time.process_time() - began)
                    scores[name].append(score(talk, method_answer))
                bar.update()

        rows = []
        for name in methods:
            model = network_model if name == NETWORK else None
            rows.append(_row_of(name, scene_set, scores[name], seconds[name], model))
        return rows

    def run(self, shows_progress: bool = False) -> list[AudioRow]:
        """Return a row for each method around small arrays, and then inside the sphere.

        Args:
            shows_progress: Whether to show a bar on a terminal.
        """
        sphere_scenes = math.ceil(self.scenes / _SMALL_SCENES_PER_SPHERE_SCENE)
        small_array_rows = self._rows(
            SMALL_ARRAY_SET, audio_scenes.small_array_talk, self.scenes, shows_progress
        )
        sphere_rows = self._rows(SPHERE, audio_scenes.sphere_talk, sphere_scenes, shows_progress)
        return small_array_rows + sphere_rows

    def document(self, rows: list[AudioRow]) -> dict[str, Any]:
        """Return the study's result in the form that ``--json`` prints.

        Args:
            rows: What ``run`` returned.
        """
        return {
            "format_version": FORMAT_VERSION,
            "scenes": self.scenes,
            "seed": self.seed,
            "rows": [asdict(row) for row in rows],
            "notes": self.remarks,
        }

    def _notes(self, rows: list[AudioRow]) -> list[str]:
        """Return the sentences that say which scenes and models the results are from."""
        if self.voices:
            voices = "recorded speech"
        else:
            voices = "synthetic babble (--speech takes real voices)"
        notes = [f"Simulated rooms (pyroomacoustics, seed {self.seed}) with {voices}."]
        if any(row.method in _PEERS for row in rows):
            notes.append("pyroomacoustics' methods are given the count. sfd's have to find it.")
        models = {row.model for row in rows if row.model}
        notes += [f"Model: {model}" for model in models]
        notes += [f"Note: {remark}." for remark in self.remarks]
        return notes

    def text(self, rows: list[AudioRow]) -> str:
        """Return a table for each set of scenes, and then notes on what the tables rest on.

        Args:
            rows: What ``run`` returned.
        """
        lines = []
        for scene_set, heading in _HEADINGS.items():
            rows_of_set = [row for row in rows if row.arrays == scene_set]
            if rows_of_set:
                lines += _table_lines(heading, rows_of_set)
        lines += [wrapped(note) for note in self._notes(rows)]
        return "\n".join([*lines, ""])
