"""Loading a trained model, and storing a user's own."""

from pathlib import Path
from typing import Any

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common import files
from sfd_keras.common.errors import InputError, one_of, positive
from sfd_keras.graph.runtime import keras
from sfd_keras.io.layout import geometry
from sfd_keras.networks import inference, stages
from sfd_keras.networks.audio.inference import load_audio
from sfd_keras.networks.families import SNAPSHOT_FAMILIES
from sfd_keras.networks.public.checks import checked_channels, checked_sources, count_or_none
from sfd_keras.networks.storing import free_folder, write_model
from sfd_keras.store import catalogue
from sfd_keras.store.audio_models import find_audio
from sfd_keras.store.card import OWN_LAYERS, model_name
from sfd_keras.store.stage import BACKGROUNDS


def load(
    frequency: float = 500.0,
    sources: int | str = 2,
    *,
    background: str = "white",
    models: str | Path | None = None,
    audio: bool = False,
    layers: str | None = None,
) -> keras.Model:
    """Return a fresh copy of a trained model, from pressures (B, M, 2) to positions (B, S, 3) in m.

    With several sources, its stages are ``get_layer("separator")`` and ``get_layer("localizer")``.

    Args:
        frequency: In Hz.
        sources: How many. With "auto" the model gives a dictionary of ``positions`` (B, 4, 3) and
            ``presence`` (B, 4), the likeliest first.
        background: The one that it was trained in: "white", or "diffuse" for rooms.
        models: The folder of your own, which come before the shipped ones. It is ``./saved_models``
            by default, and "shipped" for none.
        audio: Whether to load the model for recordings, which docs/audio.md describes.
        layers: The family, such as "paper". By default it is the best model of any.
    """
    if audio:
        if layers is not None:
            raise InputError("the networks for recordings are a family of their own; drop layers")
        return load_audio(find_audio(models).folder)
    if layers is not None:
        one_of(layers, [*SNAPSHOT_FAMILIES, OWN_LAYERS])
    hertz = positive(frequency, "the frequency", "Hz")
    one_of(background, BACKGROUNDS)
    (model,) = catalogue.at_frequency(hertz, [count_or_none(sources)], models, background, layers)
    return inference.load(model)


def save(
    model: keras.Model,
    folder: str | Path,
    *,
    frequency: float = 500.0,
    microphones: Any = None,
    region: Any = None,
    speed_of_sound: float = SPEED_OF_SOUND,
) -> Path:
    """Store your own model with a card, so that ``--models folder`` finds it. Return its folder.

    Args:
        model: Any functional model from pressures (B, M, 2) in Pa to positions (B, S, 3) in m, or
            to a dictionary of ``positions`` and ``presence`` (B, S), the likeliest first. It may
            also be a separator alone, which ``sfd evaluate`` scores by its fields (B, S, M, 2).
        folder: It becomes a new folder in this one, named as ``sfd train`` names its own. No model
            is replaced.
        frequency, microphones, region, speed_of_sound: What it is for, as for ``dataset``.
    """
    setup = TrainingSetup.create(frequency, geometry(microphones), region, speed_of_sound)
    kind = inference.kind_of("the model", model, checked_channels(len(setup.microphones)))
    sources = checked_sources(stages.main_output(model.output).shape[1])
    name = model_name(kind, setup.band, None if stages.counts(model) else sources)
    files.make_folder(Path(folder))
    target = free_folder(Path(folder), name)
    with files.atomic(target) as draft:
        draft.mkdir()
        training = {"layers": OWN_LAYERS, "parameters": model.count_params(), "stages": []}
        write_model(draft, model, kind, setup, training)
    return target
