"""Loading a trained model, and storing a user's own."""

from pathlib import Path
from typing import Any

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common import files
from sfd_keras.common.errors import InputError, checked_name, checked_positive
from sfd_keras.graph.runtime import keras
from sfd_keras.io.layout import microphone_positions
from sfd_keras.networks import inference, stages
from sfd_keras.networks.audio.inference import load_audio
from sfd_keras.networks.families import SNAPSHOT_FAMILIES
from sfd_keras.networks.public.checks import checked_channels, checked_sources, count_or_none
from sfd_keras.networks.storing import unused_folder, write_model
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
    """Return a fresh copy of a trained model, as an ordinary Keras functional model.

    If ``sfd train`` made it for several sources, its stages are ``get_layer("separator")`` and
    ``get_layer("localizer")``. A model that was made for one source is the localizer alone. The
    paper's own networks are ``layers="paper"``. In the shapes, B counts the scenes, S the sources
    and M the microphones. A last axis of 2 holds the real and the imaginary part.

    With ``audio=True`` it is the model for recordings, which has the same two stages. That takes
    no samples, but a dictionary of cues, which ``sfd_keras.cues.features`` computes and describes.
    They are for B recordings, or *takes*, of W *windows*, which are blocks of 128 STFT frames. Each
    take has P = 8 proposed *places*, which are candidate positions. The model gives a dictionary
    of:

    - ``mask_logits``, (B, W, P, 176, 128): the share of each bin that is each place's direct sound,
      by frequency and frame.
    - ``presence_logits``, (B, P): whether each place is a source.
    - ``omission_logits``, (B,): whether the take has a source that the list lacks.
    - ``moves``, (B, P, 3): where each source is from its proposed place, along three axes that the
      array resolves independently.
    - ``deviations``, (B, P, 3): the standard deviations of the moves.

    Args:
        frequency: The frequency in Hz. A model that was trained for a band is narrowed to it.
        sources: The number of sources, or "auto" for the model that finds up to four. That model
            also stands in for any count up to four that has no model of its own.
        background: The background that the model was trained in: "white", or "diffuse" for rooms.
        models: The folder of your own models, which come before the shipped ones. It is
            ``./saved_models`` by default. With "shipped", only the shipped ones count.
        audio: Whether to load the model for recordings. The frequency, the sources and the
            background are then ignored.
        layers: The family, such as "paper". By default it is the preferred model of any family.

    Returns:
        For snapshots, a model from pressures (B, M, 2) to positions (B, S, 3) in m. With "auto" it
            gives a dictionary of ``positions`` (B, 4, 3) and ``presence`` (B, 4) from 0 to 1, the
            likeliest first.

    Raises:
        InputError: If no such model is trained, or if its file cannot be used.
    """
    if audio:
        if layers is not None:
            raise InputError("the networks for recordings are a family of their own; drop layers")
        return load_audio(find_audio(models).folder)

    # Check the options, and take the one model that the catalogue prefers for them.
    if layers is not None:
        checked_name(layers, [*SNAPSHOT_FAMILIES, OWN_LAYERS])
    hertz = checked_positive(frequency, "the frequency", "Hz")
    checked_name(background, BACKGROUNDS)
    count = count_or_none(sources)
    (model,) = catalogue.at_frequency(hertz, [count], models, background, layers)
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
    """Store your own model with a card, so that the commands find it with ``--models folder``.

    ``decompose``, ``evaluate`` and ``export`` then take it as they take one that ``sfd train``
    made. The card is a JSON file that says what the model is for, and how well it does on simulated
    scenes. In the shapes, B counts the scenes, S the sources and M the microphones.

    A layer of your own needs ``keras.saving.register_keras_serializable``, a ``get_config``, and a
    module or file that can be imported. Give that to the commands as ``--import my_layers``. They
    never import what a model's file names, since that would run code that you did not ask for.

    Example:
        ```python
        mine = networks.two_stage(separator, networks.load(500.0, sources=1))
        networks.save(mine, "my_models", frequency=500.0)
        ```

    Args:
        model: Any functional model from pressures (B, M, 2) in Pa to positions (B, S, 3) in m, or
            to a dictionary of ``positions`` and ``presence`` (B, S), the likeliest first. It may
            also be a separator alone, which ``sfd evaluate`` scores by its fields (B, S, M, 2).
        folder: The folder of your models. The model gets a new folder in it, named as
            ``sfd train`` names its own. No model is replaced.
        frequency: The frequency in Hz that the model is for.
        microphones: The positions in m, (M, 3), or the geometry file of the array that it is for.
            By default that is the paper's.
        region: Where its sources may be: a ``Ball``, or a box as ((x0, x1), (y0, y1), (z0, z1)) in
            m. By default it follows from the array.
        speed_of_sound: The speed of sound in m/s that it is for.

    Returns:
        The model's new folder.

    Raises:
        InputError: If the model has other inputs or outputs, has weights or outputs that are not
            finite, holds a Lambda layer, or would not open again.
    """
    # The model's shapes determine its kind and its count, and those give its folder's name.
    setup = TrainingSetup.create(
        frequency, microphone_positions(microphones), region, speed_of_sound
    )
    channels = checked_channels(len(setup.microphones))
    kind = inference.card_kind_of("the model", model, channels)
    sources = checked_sources(stages.main_output(model.output).shape[1])
    fixed_count = None if stages.finds_count(model) else sources
    name = model_name(kind, setup.band, fixed_count)

    # The folder appears only once it is whole, so a model that is refused leaves none.
    files.make_folder(Path(folder))
    target = unused_folder(Path(folder), name)
    with files.atomic(target) as draft:
        draft.mkdir()
        training = {"layers": OWN_LAYERS, "parameters": model.count_params(), "stages": []}
        write_model(draft, model, kind, setup, training)
    return target
