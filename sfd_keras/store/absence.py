"""Saying why there is no trained model for a problem, and what to do about it."""

import numpy as np

from sfd_keras.acoustics.arrays import channels_among, same_array
from sfd_keras.common.errors import InputError
from sfd_keras.store import catalogue
from sfd_keras.store.catalogue import PAPER_LAYERS, Folder, Model

#: A model is nearly right if its frequency is within this share of the sound's.
_NEAR_SHARE = 0.1
#: The band that is suggested for a drifting tone reaches this share beyond it on each side.
_DRIFT_SHARE = 0.03


def _lacks_channels(model: Model, microphones: np.ndarray, frequency: float) -> str | None:
    """Return the refusal if a model is for the whole array, of which some channels are lost."""
    whole = model.card.setup.microphones
    kept = channels_among(microphones, whole)
    if kept is None or not model.card.setup.holds(frequency):
        return None
    if not len(whole) > len(kept) > len(whole) / 2:
        return None
    lost = ", ".join(map(str, np.setdiff1d(np.arange(len(whole)), kept) + 1))
    return (
        f"{model} needs channel(s) {lost}, which are dead or left out here; use --method "
        "gridless, which needs no model"
    )


def _needs_table(model: Model, frequency: float, table: str | None) -> str | None:
    """Return the refusal if a model would do, but was trained on a table, and none is given."""
    if table or not model.card.table or not model.card.setup.holds(frequency):
        return None
    return f"{model} was trained on a table of transfer functions; give that table as --transfer"


def _misses_tone(model: Model, frequency: float, table: str | None) -> str | None:
    """Return the refusal if a model would do, but for a small difference in frequency."""
    setup = model.card.setup
    nearest = float(np.clip(frequency, *setup.band))
    is_near = abs(nearest - frequency) < _NEAR_SHARE * frequency
    if setup.holds(frequency) or not is_near or table or model.card.table or model.is_shipped:
        return None
    low = min(nearest, frequency) * (1 - _DRIFT_SHARE)
    high = max(nearest, frequency) * (1 + _DRIFT_SHARE)
    return (
        f"this sound is at {frequency:g} Hz, and {model} holds no nearer than {nearest:g} Hz, "
        "where the phases differ; for a tone that drifts, train with "
        f"--band {low:.0f}:{high:.0f} in place of --freq, or use --method gridless"
    )


def missing(
    kind: str,
    sources: int | None,
    microphones: np.ndarray,
    frequency: float,
    folder: Folder = None,
    table: str | None = None,
) -> InputError:
    """Return the error for a model that does not exist.

    It names a model that nearly fits, and else gives the command that trains one.

    Args:
        kind: One of the cards' kinds, or ``PAPER_LAYERS``.
        sources: The count, or None for a model that finds it.
        microphones: (M, 3) in m.
        frequency: In Hz.
        folder: The user's own models.
        table: The digest of the transfer functions that were given, if any.
    """
    for model in catalogue.available(folder):
        if not (model.is_a(kind) and (sources is None or model.card.finds(sources))):
            continue
        reason = _lacks_channels(model, microphones, frequency)
        if same_array(model.card.setup.microphones, microphones):
            reason = _needs_table(model, frequency, table)
            reason = reason or _misses_tone(model, frequency, table)
        if reason:
            return InputError(reason)

    method = {"network": "", PAPER_LAYERS: " --layers paper"}.get(kind, f" --method {kind}")
    words, option = catalogue.count_in_words(sources)
    setting = "--transfer" if table else "--mics, --region and --speed-of-sound"
    return InputError(
        f"no {kind} model is trained for {words} at {frequency:g} Hz with this "
        f"{'table' if table else 'array'}, region and speed of sound; train one with "
        f"'sfd train --freq {frequency:g} --sources {option}{method}', adding your {setting}, "
        f"or use --method gridless{catalogue.cardless_aside(folder)}"
    )
