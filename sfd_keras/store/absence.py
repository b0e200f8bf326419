"""Explains why no trained model suits a problem, and what the user can do about it.

A model's *card* is its stored JSON description. A *table* is a set of measured or computed transfer
functions, and its *digest* is its short hash. ``setup.holds(frequency)`` says whether a model was
trained for that frequency, alone or in a band. In shapes, M counts the microphones.
"""

import numpy as np

from sfd_keras.acoustics.arrays import channels_among, same_array
from sfd_keras.common.errors import InputError
from sfd_keras.store import catalogue
from sfd_keras.store.catalogue import PAPER_LAYERS, Folder, Model

#: The relative tolerance on the frequency within which a model is named as nearly right.
_NEAR_SHARE = 0.1
#: The relative margin, on each side, of the band that is suggested for a drifting tone.
_DRIFT_SHARE = 0.03


def _lost_channels_message(model: Model, microphones: np.ndarray, frequency: float) -> str | None:
    """Return an error message if a model suits the frequency, but its array has lost channels."""
    trained_microphones = model.card.setup.microphones
    trained_count = len(trained_microphones)
    kept = channels_among(microphones, trained_microphones)
    if kept is None or not model.card.setup.holds(frequency):
        return None
    # It counts as the same array only while more than half of the channels remain.
    if not trained_count > len(kept) > trained_count / 2:
        return None

    lost_numbers = np.setdiff1d(np.arange(trained_count), kept) + 1
    lost = ", ".join(map(str, lost_numbers))
    return (
        f"{model} needs channel(s) {lost}, which are dead or left out here; use --method "
        "gridless, which needs no model"
    )


def _table_message(model: Model, frequency: float, table: str | None) -> str | None:
    """Return an error message if a model suits the frequency, but its table was not given."""
    if table or not model.card.table or not model.card.setup.holds(frequency):
        return None
    return f"{model} was trained on a table of transfer functions; give that table as --transfer"


def _near_tone_message(model: Model, frequency: float, table: str | None) -> str | None:
    """Return an error message if a user's model is for a frequency that is near, but wrong."""
    setup = model.card.setup
    nearest = float(np.clip(frequency, *setup.band))
    is_near = abs(nearest - frequency) < _NEAR_SHARE * frequency
    if setup.holds(frequency) or not is_near:
        return None

    # The advice is to train the model again for a band. The user did not train a shipped model, and
    # a band cannot be trained on a table.
    if table or model.card.table or model.is_shipped:
        return None

    # Suggest a band that covers both frequencies, with some room for further drift.
    low = min(nearest, frequency) * (1 - _DRIFT_SHARE)
    high = max(nearest, frequency) * (1 + _DRIFT_SHARE)
    return (
        f"this sound is at {frequency:g} Hz, and {model} holds no nearer than {nearest:g} Hz, "
        "where the phases differ; for a tone that drifts, train with "
        f"--band {low:.0f}:{high:.0f} in place of --freq, or use --method gridless"
    )


def _training_option(kind: str) -> str:
    """Return the option of ``sfd train`` for a kind of model, after a space, or else nothing."""
    if kind == "network":
        return ""
    if kind == PAPER_LAYERS:
        return " --layers paper"
    return f" --method {kind}"


def missing_model_error(
    kind: str,
    sources: int | None,
    microphones: np.ndarray,
    frequency: float,
    folder: Folder = None,
    table: str | None = None,
) -> InputError:
    """Return the error for a model that does not exist.

    The error names a model that nearly fits, or else gives the command that trains one.

    Args:
        kind: "network" for the method of Matsuda and Otani (2023), "baseline" or "position-loss"
            for their comparison methods, or ``PAPER_LAYERS`` for a "network" with their layers.
        sources: The number of sources, or None for a model that estimates that number.
        microphones: The positions of the channels that are in use, (M, 3) in m.
        frequency: The sound's frequency in Hz.
        folder: Where the user's own models are. See ``catalogue.Folder``.
        table: The digest of the transfer functions that were given, if any.
    """
    # Name the first model of the right kind that needs lost channels or a table, or is for a nearby
    # frequency. It must suit the count, if one is stated. Its region and speed of sound are not
    # checked, so it may have further faults.
    for model in catalogue.available(folder):
        if not model.is_a(kind):
            continue
        if sources is not None and not model.card.finds(sources):
            continue
        reason = _lost_channels_message(model, microphones, frequency)
        if same_array(model.card.setup.microphones, microphones):
            reason = _table_message(model, frequency, table) or _near_tone_message(
                model, frequency, table
            )
        if reason:
            return InputError(reason)

    # No model comes close, so say how to train one. The closing note names a Keras file of the
    # user's that was passed over for want of a card, if there is one.
    method_option = _training_option(kind)
    count = catalogue.count_as_text(sources)
    geometry = "table" if table else "array"
    geometry_options = "--transfer" if table else "--mics, --region and --speed-of-sound"
    return InputError(
        f"no {kind} model is trained for {count.words} at {frequency:g} Hz with this "
        f"{geometry}, region and speed of sound; train one with "
        f"'sfd train --freq {frequency:g} --sources {count.option}{method_option}', "
        f"adding your {geometry_options}, "
        f"or use --method gridless{catalogue.missing_card_note(folder)}"
    )
