"""The public functions of ``sfd_keras.networks``. Complex values are pairs on a last axis of 2."""

from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import as_microphones, paper_array
from sfd_keras.acoustics.regions import PAPER_REGION, as_region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common import files, limits
from sfd_keras.common.errors import InputError, numeric, one_of, positive, whole
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.io.layout import geometry
from sfd_keras.networks import inference, one_pass
from sfd_keras.networks import scenes as drawing
from sfd_keras.networks.audio.inference import load_audio
from sfd_keras.networks.beam_maps import Peaks
from sfd_keras.networks.conv_mlp import build_localizer
from sfd_keras.networks.layers import MeanAsLoss
from sfd_keras.networks.objectives import slot_objective
from sfd_keras.networks.stages import build_two_stage, main_output, pressure_of
from sfd_keras.networks.steering import FixedFrequency
from sfd_keras.networks.storing import free_folder, write_model
from sfd_keras.networks.unet import BLOCKS, build_separator
from sfd_keras.store import catalogue
from sfd_keras.store.audio_models import find_audio
from sfd_keras.store.card import COUNTED_SOURCES, OWN_LAYERS, model_name
from sfd_keras.store.stage import BACKGROUNDS, DIRECT_DB, Stage

_LAYERS = ("steered", "beams", "complex", "paper")


def _channels(count: int) -> int:
    return whole(count, "the microphone count", 3, limits.TRAINED_CHANNELS)


def _sources(count: Any) -> int:
    return whole(count, "the source count", 1, limits.TRAINED_SOURCES)


def _drawn(
    region: Any, sources: int, size: int, snr: Any, seed: int, direct: Any
) -> tf.data.Dataset:
    ends = numeric(snr, "the SNR").ravel()
    if ends.size not in (1, 2) or not -100 <= ends[0] <= ends[-1] <= 300:
        raise InputError(f"the SNR is {snr!s:.40}; give one value or a rising pair, in dB")
    size, span = whole(size, "the batch size", 1, 2**16), (float(ends[0]), float(ends[-1]))
    stage = Stage("dataset", None, 0, "mse", 0.0, span, size, direct_db=direct)
    return drawing.scene_dataset(
        region, stage, _sources(sources), whole(seed, "the seed", 0, 2**32 - 1)
    )


def dataset(
    frequency: float = 500.0,
    sources: int = 2,
    batch_size: int = 32,
    *,
    target: str = "fields",
    snr: float | tuple[float, float] = (20.0, 60.0),
    background: str = "white",
    seed: int = 0,
    microphones: Any = None,
    region: Any = None,
    speed_of_sound: float = SPEED_OF_SOUND,
) -> tf.data.Dataset:
    """Endless simulated batches of (pressure, target). None is among ``sfd.evaluate``'s scenes.

    Args:
        frequency: In Hz.
        sources: How many in each scene.
        batch_size: B. The pressure is (B, M, 2) in Pa, with noise.
        target: "fields", (B, S, M, 2) in Pa, or "positions", (B, S, 3) in m. With "all" a batch
            is one dictionary of ``pressure``, both of those and ``present``, for ``with_losses``.
        snr: In dB: one value, or the range to draw from.
        background: "white", or "diffuse" for rooms.
        seed: The same seed gives the same batches. Give validation data another.
        microphones: A geometry file, or (M, 3) positions in m. By default the paper's array.
        region, speed_of_sound: As for ``sfd.decompose``.
    """
    setup = TrainingSetup.create(frequency, geometry(microphones), region, speed_of_sound)
    target = one_of(target, ("fields", "positions", "all"))
    direct = DIRECT_DB if one_of(background, BACKGROUNDS) == "diffuse" else None

    def pair(batch: dict[str, tf.Tensor]) -> Any:
        scenes = drawing.render(batch, setup)
        if target == "all":
            return {key: scenes[key] for key in ("pressure", "fields", "positions", "present")}
        return scenes["pressure"], scenes[target]

    return _drawn(setup.region, sources, batch_size, snr, seed, direct).map(pair).prefetch(2)


def scene_dataset(
    sources: int = 2,
    batch_size: int = 32,
    *,
    snr: float | tuple[float, float] = (20.0, 60.0),
    seed: int = 0,
    region: Any = None,
) -> tf.data.Dataset:
    """``dataset``'s scenes before they are rendered, for a model that holds a ``RenderField``.

    A batch has ``positions`` (B, S, 3) in m, ``amplitudes`` (B, S, 2) in Pa·m and ``snr_db`` (B,).
    """
    where = PAPER_REGION if region is None else as_region(region)
    scenes = _drawn(where, sources, batch_size, snr, seed, None)
    return scenes.map(
        lambda batch: {key: batch[key] for key in ("positions", "amplitudes", "snr_db")}
    )


def _setting(microphones: Any, frequency: Any, region: Any, speed_of_sound: float) -> TrainingSetup:
    """For the steered layers. A count of 64 stands for the paper's array."""
    if isinstance(microphones, int | np.integer):
        if microphones != len(paper_array()):
            raise InputError(
                "the steered layers need the microphones' positions; give them, or their file, in "
                "place of their count"
            )
        microphones = None
    make = TrainingSetup.for_band if np.ndim(frequency) else TrainingSetup.create
    setup = make(frequency, geometry(microphones), region, speed_of_sound)
    _channels(len(setup.microphones))
    return setup


def _count_of(microphones: Any) -> int:
    is_array = isinstance(microphones, str | Path) or np.ndim(microphones)
    return _channels(len(as_microphones(geometry(microphones))) if is_array else microphones)


def separator(
    microphones: Any = 64,
    sources: int | str = 2,
    *,
    layers: str = "beams",
    blocks: int = BLOCKS,
    frequency: float | tuple[float, float] = 500.0,
    region: Any = None,
    speed_of_sound: float = SPEED_OF_SOUND,
) -> keras.Model:
    """An untrained U-Net from pressures (B, M, 2) to one field for each source, (B, S, M, 2).

    Args:
        microphones: Their count, their (M, 3) positions in m, or a geometry file.
        sources: How many. The steered layers also take "auto", and then give a dictionary of
            ``fields`` and ``presence`` (B, 4).
        layers: "steered", "beams", "complex" or "paper".
        blocks: How many the "beams" have at the bottom.
        frequency, region, speed_of_sound: What the steered layers are built for. For a band,
            (low, high) in Hz, they take a dictionary of ``pressure`` and ``frequency`` (B,).
    """
    depth = whole(blocks, "the number of blocks", 1, 64)
    if one_of(layers, _LAYERS) != "steered":
        return build_separator(_count_of(microphones), _sources(sources), layers, depth)
    setup = _setting(microphones, frequency, region, speed_of_sound)
    if sources == "auto":
        return one_pass.build_separator(setup, COUNTED_SOURCES, with_presence=True)
    return one_pass.build_separator(setup, _sources(sources))


def localizer(
    microphones: Any = 64,
    *,
    region: Any = None,
    layers: str = "beams",
    frequency: float | tuple[float, float] = 500.0,
    speed_of_sound: float = SPEED_OF_SOUND,
) -> keras.Model:
    """An untrained network from one source's field, (B, M, 2), to its position, (B, 1, 3) in m.

    It is scaled to the ``region``, by default the paper's. The rest is as for ``separator``.
    """
    if one_of(layers, _LAYERS) == "steered":
        return one_pass.build_localizer(_setting(microphones, frequency, region, speed_of_sound))
    where = PAPER_REGION if region is None else as_region(region)
    return build_localizer(_count_of(microphones), where, 1, layers)


def two_stage(separator: keras.Model, localizer: keras.Model) -> keras.Model:
    """Both stages as one model, from pressures (B, M, 2) to positions (B, S, 3) in m.

    A separator that counts makes it give a dictionary of ``positions`` and ``presence``.
    """
    given, taken = main_output(separator.output).shape, pressure_of(localizer).shape
    if given[2:] != taken[1:] or isinstance(separator.input, dict) != isinstance(
        localizer.input, dict
    ):
        raise InputError(
            f"the separator gives {separator.output_shape} and the localizer takes "
            f"{localizer.input_shape}; build both for the same microphones and frequency"
        )
    return build_two_stage(separator, localizer)


def with_losses(stage: keras.Model) -> keras.Model:
    """A steered separator or localizer with the losses that ``sfd train`` gives it, for ``fit``.

    They judge its map of peaks and each of its looks, and so train it far faster than a loss on its
    output does. It takes the batches of ``dataset(target="all")``, and shares the stage's weights.
    """
    inner = [each for each in (stage, *stage.layers) if isinstance(each, keras.Model)]
    steered = [each for each in inner if any(isinstance(one, Peaks) for one in each.layers)]
    if len(steered) != 1:
        raise InputError(
            f"{stage.name} is not one steered stage; give a separator or localizer of "
            'layers="steered", or compile any other with PitLoss'
        )
    objective = slot_objective(steered[0], "log-distance")
    inputs = {
        name: keras.Input(each.shape[1:], name=name) for name, each in objective.input.items()
    }
    given = dict(inputs)
    if "frequency" in inputs and not isinstance(stage.input, dict):  # a band's, at one frequency
        (fixed,) = (each for each in stage.layers if isinstance(each, FixedFrequency))
        del inputs["frequency"]
        given["frequency"] = fixed(inputs["pressure"])
    return keras.Model(inputs, MeanAsLoss()(objective(given)), name=f"{stage.name}_with_losses")


def load(
    frequency: float = 500.0,
    sources: int | str = 2,
    *,
    background: str = "white",
    models: str | Path | None = None,
    audio: bool = False,
) -> keras.Model:
    """A fresh copy of a trained model, from pressures (B, M, 2) to positions (B, S, 3) in m.

    With ``sources="auto"`` it gives a dictionary of ``positions`` (B, 4, 3) and ``presence``
    (B, 4), the likeliest first. With several sources, its stages are ``get_layer("separator")`` and
    ``get_layer("localizer")``. ``models`` is the folder of your own, which come before the shipped
    ones: by default ``./saved_models``, and "shipped" for none.

    With ``audio`` it is the model for recordings, whose inputs and outputs docs/audio.md lists.
    """
    if audio:
        return load_audio(find_audio(models).folder)
    hertz, kind = positive(frequency, "the frequency", "Hz"), one_of(background, BACKGROUNDS)
    count = None if sources == "auto" else _sources(sources)
    return inference.load(catalogue.at_frequency(hertz, [count], models, kind)[0])


def save(
    model: keras.Model,
    folder: str | Path,
    *,
    frequency: float = 500.0,
    microphones: Any = None,
    region: Any = None,
    speed_of_sound: float = SPEED_OF_SOUND,
) -> Path:
    """Store your own model with a card, so that ``--models folder`` finds it. Returns its folder.

    Args:
        model: Any functional model from pressures (B, M, 2) in Pa to positions (B, S, 3) in m, or
            to a dictionary of ``positions`` and ``presence`` (B, S), the likeliest first.
        folder: It becomes a new folder in this one, named as ``sfd train`` names its own. No model
            is replaced.
        frequency, microphones, region, speed_of_sound: What it is for, as for ``dataset``.
    """
    setup = TrainingSetup.create(frequency, geometry(microphones), region, speed_of_sound)
    inference.check_shapes("the model", model, _channels(len(setup.microphones)))
    sources = _sources(main_output(model.output).shape[1])
    name = model_name("network", setup.band, None if isinstance(model.output, dict) else sources)
    files.make_folder(Path(folder))
    target = free_folder(Path(folder), name)
    with files.atomic(target) as draft:
        draft.mkdir()
        training = {"layers": OWN_LAYERS, "parameters": model.count_params(), "stages": []}
        write_model(draft, model, "network", setup, training)
    return target
