"""Finding the networks for recordings: the user's own first, then the shipped ones."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

from sfd_keras.common.errors import InputError
from sfd_keras.store import catalogue
from sfd_keras.store.card import AUDIO_NAME, LITE_FILE, NETWORK_FILE, AudioCard

#: One model is clearly better than another if it is right on this much more of the scenes.
_CLEARLY = 0.1


@dataclass(frozen=True)
class AudioModel:
    """A model's folder and card. ``pipeline.recordings.running`` runs its networks."""

    folder: Path
    card: AudioCard
    remarks: tuple[str, ...] = ()  #: What the user should know of this choice.

    @property
    def merit(self) -> float:
        """The share of its validation scenes in which it lists just the sources."""
        share = self.card.validation.get("scenes_right")
        return float(share) if isinstance(share, int | float) else 0.0

    def __str__(self) -> str:
        return catalogue.described(self.folder)


def checksum_of(folder: Path) -> str | None:
    """Return the SHA-256 of a model's two files of networks, or None if one cannot be read."""
    digest = hashlib.sha256()
    for name in (NETWORK_FILE, LITE_FILE):
        try:
            with (folder / name).open("rb") as file:
                hashlib.file_digest(file, lambda: digest)
        except OSError:
            return None
    return digest.hexdigest()


def audio_models_in(folder: Path) -> list[AudioModel]:
    """Return the networks for recordings in a folder of models, the newest first."""
    cards = catalogue.cards_in(folder)
    return [AudioModel(path, card) for path, card in cards if isinstance(card, AudioCard)]


def find_audio(folder: catalogue.Folder = None) -> AudioModel:
    """Return the user's newest model that is not clearly worse than another, or the shipped one."""
    shipped = audio_models_in(catalogue.SHIPPED / AUDIO_NAME)
    own_folder = catalogue.own_folder(folder)
    own = audio_models_in(own_folder) if own_folder else []
    own = [model for model in own if not catalogue.is_shipped(model.folder)]
    if not own and not shipped:
        raise InputError(f"{AUDIO_NAME} is missing; install sfd again, or run 'sfd train --audio'")
    if not own:
        return shipped[0]

    highest = max(model.merit for model in own)
    chosen = next(model for model in own if model.merit >= highest - _CLEARLY)
    if not shipped or shipped[0].merit <= chosen.merit + _CLEARLY:
        return chosen
    remark = (
        f"your model {chosen} is used, which is right on {chosen.merit:.0%} of its validation "
        f"scenes where {shipped[0]} is on {shipped[0].merit:.0%}; "
        f"--models {catalogue.ONLY_SHIPPED} takes that one"
    )
    return replace(chosen, remarks=(remark,))
