"""Simulated scenes for a plain Keras ``fit``."""

from pathlib import Path
from typing import Any

from sfd_keras.acoustics.regions import PAPER_REGION, as_region
from sfd_keras.common.errors import (
    InputError,
    checked_integer,
    checked_name,
    checked_seed,
    snr_range,
)
from sfd_keras.graph.runtime import tf
from sfd_keras.io.setups import training_setups
from sfd_keras.networks.data import drawing
from sfd_keras.networks.data.rendering import render
from sfd_keras.networks.data.stages import check_conditions, with_conditions
from sfd_keras.networks.public.checks import checked_sources, count_or_none
from sfd_keras.simulation.imperfections import Imperfections
from sfd_keras.store.card import COUNTED_SOURCES
from sfd_keras.store.stage import BACKGROUNDS, Stage

#: The most scenes that a user may ask for in a batch.
_LARGEST_BATCH = 2**16
#: The number of rendered batches that are kept ready.
_PREFETCHED_BATCHES = 2
#: What a batch holds with ``target="all"``. Only a band's batch has a frequency.
_ALL_KEYS = ("pressure", "fields", "positions", "present", "frequency")


def _stage_for_batches(batch_size: int, snr: Any) -> Stage:
    """Return a stage that trains nothing, and only describes batches of the paper's scenes."""
    size = checked_integer(batch_size, "the batch size", 1, _LARGEST_BATCH)
    return Stage(
        "dataset",
        part=None,
        samples=0,
        loss="mse",
        learning_rate=0.0,
        snr_db=snr_range(snr),
        batch=size,
    )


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
    """Return endless batches of simulated scenes, for a plain Keras ``fit``.

    The scenes are simulated as ``sfd train`` simulates its own, and none is among those of
    ``sfd.evaluate``. Their fields are computed on the host; ``scene_dataset`` leaves that to the
    device that trains. In the shapes, B counts the scenes, S the sources and M the microphones. A
    last axis of 2 holds the real and the imaginary part.

    With ``sources="auto"`` a scene has 0 to 4 sources, and an absent source has a field of 0. Two
    fifths of these scenes are ideal, as in the paper. The others have a diffuse field 7 to 35 dB
    down, directional sources of order 1, gain errors of 1 dB and phase errors of 5°. If you give
    ``directivity`` or any of the errors, your values replace the order and both of those errors.
    One scene in seven may have dead channels.

    Example:
        These are the conditions of the shipped model that estimates the number of sources.

        ```python
        batches = networks.dataset(sources="auto", band=(100, 900), snr=(15, 45), target="all")
        ```

    Args:
        frequency: The frequency in Hz. By default it is 500, or the only one in ``transfer``.
        sources: The number of sources in each scene, from 1 to 8, or "auto".
        batch_size: The number of scenes in a batch.
        target: What the network is to learn: "fields" for a separator, "positions" for a localizer
            or a two-stage model, or "all" for ``with_losses``.
        snr: The signal-to-noise ratio in dB, as one value or as the range to draw from.
        background: "white" for sensor noise alone. "diffuse" adds a room's reverberant field, from
            4 dB above the sources to 10 dB below them. Each source's field gets an equal share.
        seed: The same seed gives the same batches. Give validation data another.
        microphones: Their positions in m, (M, 3), or a geometry file. By default they are the
            paper's 64, or those in ``transfer``.
        region: Where the sources are: a ``Ball``, or a box as ((x0, x1), (y0, y1), (z0, z1)) in m.
            By default it follows from the array, or from ``transfer``.
        speed_of_sound: The speed of sound in m/s. By default it is 343, or that of ``transfer``.
        directivity: The highest multipole order of a source. With 0, all are monopoles.
        gain_error: The standard deviation of the microphones' gains, in dB.
        phase_error: The standard deviation of the microphones' phases, in degrees.
        position_error: The standard deviation of the microphones' positions along each axis, in m.
        transfer: A file with a table of transfer functions, which replaces the free field. In a
            white background, a diffuse field 18 to 45 dB down then stands for the room's drift.
        band: The lowest and the highest frequency in Hz, in place of ``frequency``.

    Returns:
        A ``tf.data.Dataset`` of pairs (pressure, target). The pressure is (B, M, 2) in Pa, with
            noise. For a band it comes in a dictionary of ``pressure`` and ``frequency``, (B,) in
            Hz. The target is the fields, (B, S, M, 2) in Pa, or the positions, (B, S, 3) in m.
            With "all" a batch is one dictionary of ``pressure``, ``fields``, ``positions``,
            ``present``, (B, S) of ones and zeros, and for a band ``frequency``.

    Raises:
        InputError: If an argument is out of range, or if two do not go together, such as "auto"
            and ``target="positions"``, or a band and a diffuse background.
    """
    # Check each option, and then that they go together.
    count = count_or_none(sources)
    checked_name(target, ("fields", "positions", "all"))
    checked_name(background, BACKGROUNDS)
    setup, *other_setups = training_setups(
        frequency, band, microphones, region, speed_of_sound, transfer
    )
    if other_setups:
        raise InputError("a data set has one frequency; give one, or give band=(low, high)")
    if setup.is_band and background != "white":
        raise InputError("a band's scenes are in white noise; drop background, or give a frequency")
    if count is None and target == "positions":
        raise InputError('an absent source has no position; give target="all", or give a count')
    imperfections = Imperfections.create(gain_error, phase_error, position_error, directivity)
    check_conditions(setup, imperfections)

    # The pipelines of training read their conditions from a stage.
    is_count_open = count is None
    stage = _stage_for_batches(batch_size, snr)
    stage = with_conditions(stage, setup, is_count_open, background, imperfections)

    def inputs_and_target(drawn: drawing.Batch) -> Any:
        """Render a batch, and arrange it as ``fit`` takes it."""
        scenes = render(drawn, setup, stage)
        if target == "all":
            return {key: scenes[key] for key in _ALL_KEYS if key in scenes}
        if setup.is_band:
            inputs = {key: scenes[key] for key in ("pressure", "frequency")}
            return inputs, scenes[target]
        return scenes["pressure"], scenes[target]

    drawn = drawing.scene_dataset(
        setup.region,
        stage,
        count or COUNTED_SOURCES,
        checked_seed(seed),
        band=setup.band if setup.is_band else None,
    )
    return drawn.map(inputs_and_target).prefetch(_PREFETCHED_BATCHES)


def scene_dataset(
    sources: int = 2,
    batch_size: int = 32,
    *,
    snr: float | tuple[float, float] = (20.0, 60.0),
    seed: int = 0,
    region: Any = None,
) -> tf.data.Dataset:
    """Return endless batches of sources, for a model that simulates with a ``RenderField`` layer.

    These are the ideal scenes of ``dataset`` before their fields are computed. The host only draws
    a few random numbers for each, and the layer does the rest on the device that trains.

    Args:
        sources: The number of sources in each scene, S, from 1 to 8.
        batch_size: The number of scenes in a batch, B.
        snr: The signal-to-noise ratio in dB, as one value or as the range to draw from.
        seed: The same seed gives the same batches. Give validation data another.
        region: Where the sources are: a ``Ball``, or a box as ((x0, x1), (y0, y1), (z0, z1)) in m.
            By default it is the paper's ball of 0.8 m radius.

    Returns:
        A ``tf.data.Dataset`` of dictionaries, with ``positions`` (B, S, 3) in m, ``amplitudes``
            (B, S, 2) in Pa·m as real and imaginary parts, and ``snr_db`` (B,).
    """
    drawn = drawing.scene_dataset(
        PAPER_REGION if region is None else as_region(region),
        _stage_for_batches(batch_size, snr),
        checked_sources(sources),
        checked_seed(seed),
    )
    keys = ("positions", "amplitudes", "snr_db")
    return drawn.map(lambda batch: {key: batch[key] for key in keys})
