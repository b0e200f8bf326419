"""Simulated scenes for a plain Keras ``fit``."""

from pathlib import Path
from typing import Any

from sfd_keras.acoustics.regions import PAPER_REGION, as_region
from sfd_keras.common.errors import InputError, checked_seed, one_of, snr_range, whole
from sfd_keras.graph.runtime import tf
from sfd_keras.io.setups import training_setups
from sfd_keras.networks.data import drawing
from sfd_keras.networks.data.rendering import render
from sfd_keras.networks.data.stages import check_conditions, in_conditions
from sfd_keras.networks.public.checks import checked_sources, count_or_none
from sfd_keras.simulation.imperfections import Imperfections
from sfd_keras.store.card import COUNTED_SOURCES
from sfd_keras.store.stage import BACKGROUNDS, Stage

_LARGEST_BATCH = 2**16
#: What a batch holds with ``target="all"``. Only a band's has the last.
_ALL_KEYS = ("pressure", "fields", "positions", "present", "frequency")


def _plain_stage(batch_size: int, snr: Any) -> Stage:
    """Return a stage that only describes batches of the paper's scenes."""
    size = whole(batch_size, "the batch size", 1, _LARGEST_BATCH)
    return Stage("dataset", None, 0, "mse", 0.0, snr_range(snr), size)


def dataset(
    frequency: float | None = None,
    sources: int | str = 2,
    batch_size: int = 32,
    *,
    target: str = "fields",
    snr: float | tuple[float, float] = (20.0, 60.0),
    background: str = "white",
    seed: int = 0,
    microphones: Any = None,
    region: Any = None,
    speed_of_sound: float | None = None,
    directivity: int = 0,
    gain_error: float = 0.0,
    phase_error: float = 0.0,
    position_error: float = 0.0,
    transfer: str | Path | None = None,
    band: tuple[float, float] | None = None,
) -> tf.data.Dataset:
    """Return endless simulated batches of (pressure, target), as ``sfd train`` would have them.

    None of their scenes is among ``sfd.evaluate``'s.

    Args:
        frequency: In Hz. By default 500, or a table's only one.
        sources: How many each scene has. With "auto" it has none to four, and three scenes in five
            are in real conditions. An absent source has a field of 0.
        batch_size: B. The pressure is (B, M, 2) in Pa, with noise.
        target: "fields", (B, S, M, 2) in Pa, or "positions", (B, S, 3) in m. With "all" a batch
            is one dictionary of ``pressure``, both of those and ``present``, for ``with_losses``.
        snr: In dB: one value, or the range to draw from.
        background: "white", or "diffuse" for rooms.
        seed: The same seed gives the same batches. Give validation data another.
        microphones: A geometry file, or (M, 3) positions in m. By default the paper's array.
        region, speed_of_sound: As for ``sfd.decompose``.
        directivity, gain_error, phase_error, position_error: As for ``sfd.evaluate``.
        transfer: A table of transfer functions, as for ``sfd.train``.
        band: (low, high) in Hz, in place of ``frequency``. The pressure then comes in a dictionary
            with each row's ``frequency``, (B,), as a band's model takes it.
    """
    count = count_or_none(sources)
    one_of(target, ("fields", "positions", "all"))
    one_of(background, BACKGROUNDS)
    setup, *others = training_setups(frequency, band, microphones, region, speed_of_sound, transfer)
    if others:
        raise InputError("a data set has one frequency; give one, or give band=(low, high)")
    if setup.is_band and background != "white":
        raise InputError("a band's scenes are in white noise; drop background, or give a frequency")
    if count is None and target == "positions":
        raise InputError('an absent source has no position; give target="all", or give a count')
    imperfections = Imperfections.create(gain_error, phase_error, position_error, directivity)
    check_conditions(setup, imperfections)
    stage = _plain_stage(batch_size, snr)
    stage = in_conditions(stage, setup, count is None, background, imperfections)

    def inputs_and_target(drawn: drawing.Batch) -> Any:
        scenes = render(drawn, setup, stage)
        if target == "all":
            return {key: scenes[key] for key in _ALL_KEYS if key in scenes}
        if setup.is_band:
            return {key: scenes[key] for key in ("pressure", "frequency")}, scenes[target]
        return scenes["pressure"], scenes[target]

    drawn = drawing.scene_dataset(
        setup.region,
        stage,
        count or COUNTED_SOURCES,
        checked_seed(seed),
        band=setup.band if setup.is_band else None,
    )
    return drawn.map(inputs_and_target).prefetch(2)


def scene_dataset(
    sources: int = 2,
    batch_size: int = 32,
    *,
    snr: float | tuple[float, float] = (20.0, 60.0),
    seed: int = 0,
    region: Any = None,
) -> tf.data.Dataset:
    """Return ``dataset``'s scenes before they are rendered, for a model with a ``RenderField``.

    A batch has ``positions`` (B, S, 3) in m, ``amplitudes`` (B, S, 2) in Pa·m and ``snr_db`` (B,).
    The arguments are as for ``dataset``.
    """
    drawn = drawing.scene_dataset(
        PAPER_REGION if region is None else as_region(region),
        _plain_stage(batch_size, snr),
        checked_sources(sources),
        checked_seed(seed),
    )
    keys = ("positions", "amplitudes", "snr_db")
    return drawn.map(lambda batch: {key: batch[key] for key in keys})
