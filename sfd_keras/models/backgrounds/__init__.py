"""The sound that is no source. ``base.Background`` is the protocol, and each file holds a kind."""

from sfd_keras.models.backgrounds.base import Background, Observed
from sfd_keras.models.backgrounds.channels import Channels
from sfd_keras.models.backgrounds.diffuse import Diffuse
from sfd_keras.models.backgrounds.recorded import Recorded
from sfd_keras.models.backgrounds.white import White

DEFAULT: Background = White()
#: The kinds that are estimated from the data. ``auto``, the options and the tests go through them.
BACKGROUNDS: dict[str, type[Background]] = {kind.name: kind for kind in (White, Diffuse, Channels)}

#: The background of a room, from a site, wavenumbers and a load.
reverberation = Diffuse
#: The background of a recording without sources, from its rows and its number of snapshots.
recording = Recorded

__all__ = ["BACKGROUNDS", "DEFAULT", "Background", "Observed", "recording", "reverberation"]
