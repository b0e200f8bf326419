"""Finds the networks for recordings, among the user's own first and then the shipped ones.

These networks take multichannel audio from any array. A *shipped* model is one that came with the
package, and a model's *card* is its stored JSON description.
"""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

from sfd_keras.common.errors import InputError
from sfd_keras.store import catalogue
from sfd_keras.store.card import AUDIO_NAME, LITE_FILE, NETWORK_FILE, AudioCard

#: The margin in ``AudioModel.merit`` beyond which one model counts as clearly better than another.
_CLEAR_LEAD = 0.1


@dataclass(frozen=True)
class AudioModel:
    """The networks for recordings on disk. ``pipeline.recordings.running`` runs them."""

    folder: Path  #: The folder that holds the networks and their card.
    card: AudioCard  #: How the networks were trained, and how well.
    remarks: tuple[str, ...] = ()  #: What the user should know about the choice of this model.

    @property
    def merit(self) -> float:
        """The share of validation scenes in which the model finds all sources and no false one.

        It is 0 if the card gives none.
        """
        share = self.card.validation.get("scenes_right")
        return float(share) if isinstance(share, int | float) else 0.0

    def __str__(self) -> str:
        return catalogue.display_name(self.folder)


def checksum_of(folder: Path) -> str | None:
    """Return the SHA-256 of a model's Keras and LiteRT files, or None if one cannot be read.

    Args:
        folder: The model's folder, which holds both files.
    """
    digest = hashlib.sha256()
    for name in (NETWORK_FILE, LITE_FILE):
        try:
            with (folder / name).open("rb") as file:
                # Both files are fed to the one digest.
                hashlib.file_digest(file, lambda: digest)
        except OSError:
            return None
    return digest.hexdigest()


def audio_models_in(folder: Path) -> list[AudioModel]:
    """Return the networks for recordings that a folder holds, the newest first.

    Args:
        folder: A folder of models, or the folder of a single model.
    """
    cards = catalogue.cards_in(folder)
    return [AudioModel(path, card) for path, card in cards if isinstance(card, AudioCard)]


def find_audio(folder: catalogue.Folder = None) -> AudioModel:
    """Return the user's networks for recordings, or the shipped ones if the user has none.

    Args:
        folder: Where the user's own models are. See ``catalogue.Folder``.
    """
    shipped = audio_models_in(catalogue.SHIPPED / AUDIO_NAME)
    user_folder = catalogue.user_folder_of(folder)
    in_user_folder = audio_models_in(user_folder) if user_folder else []
    user_models = [model for model in in_user_folder if not catalogue.is_shipped(model.folder)]
    if not user_models and not shipped:
        raise InputError(f"{AUDIO_NAME} is missing; install sfd again, or run 'sfd train --audio'")
    if not user_models:
        return shipped[0]

    # Take the user's newest model that is not clearly worse than another of the user's.
    best_merit = max(model.merit for model in user_models)
    chosen = next(model for model in user_models if model.merit >= best_merit - _CLEAR_LEAD)
    if not shipped or shipped[0].merit <= chosen.merit + _CLEAR_LEAD:
        return chosen

    # The shipped model is clearly better. The user's model is still used, but with a remark.
    remark = (
        f"your model {chosen} is used, which is right on {chosen.merit:.0%} of its validation "
        f"scenes where {shipped[0]} is on {shipped[0].merit:.0%}; "
        f"--models {catalogue.ONLY_SHIPPED} takes that one"
    )
    return replace(chosen, remarks=(remark,))
