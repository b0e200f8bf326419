"""The backgrounds: models of the sound that belongs to no source.

The data are whitened by their background, so that least squares fits them as if the noise were
white. Start with ``base.Background``, which every kind follows. Each other file holds one kind:

- ``white``: independent noise of one level in all channels.
- ``diffuse``: a room's reverberation.
- ``channels``: noise of a different level in each channel, such as wind.
- ``recorded``: whatever was recorded while the sources were silent.
"""

from sfd_keras.models.backgrounds.base import Background, Observed
from sfd_keras.models.backgrounds.channels import Channels
from sfd_keras.models.backgrounds.diffuse import Diffuse
from sfd_keras.models.backgrounds.recorded import Recorded
from sfd_keras.models.backgrounds.white import White

#: The background that is assumed until another is chosen.
DEFAULT: Background = White()
#: The kinds that are estimated from the data, by name. The choice ``auto``, the options and the
#: tests all go through this table.
BACKGROUNDS: dict[str, type[Background]] = {kind.name: kind for kind in (White, Diffuse, Channels)}

#: The kind for a room. Make one from a site, wavenumbers and a load.
reverberation = Diffuse
#: The kind for a recording without sources. Make one from its rows and its number of snapshots.
recording = Recorded

__all__ = ["BACKGROUNDS", "DEFAULT", "Background", "Observed", "recording", "reverberation"]
