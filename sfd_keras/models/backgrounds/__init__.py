"""The backgrounds: models of the sound that belongs to no source.

The data are whitened by their background, so that least squares fits them as if the noise were
white. Start with ``base.Background``, the base class. Each other file defines one kind:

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

#: The class for a room's reverberation. Its arguments are the array model, the wavenumbers and the
#: diagonal loading.
reverberation = Diffuse
#: The class for a recording without sources. Its arguments are rows that factor the recording's
#: cross-spectral matrices, and its number of snapshots.
recording = Recorded

__all__ = ["BACKGROUNDS", "DEFAULT", "Background", "Observed", "recording", "reverberation"]
