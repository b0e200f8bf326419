"""The registry of the networks' families. To add one, give it a folder and a line here."""

from sfd_keras.networks.audio.recipe import AUDIO
from sfd_keras.networks.beams.recipe import BEAMS
from sfd_keras.networks.family import Family, SnapshotFamily
from sfd_keras.networks.legacy.recipe import COMPLEX, FIRST_COMPLEX, ONE_AND_REST, WIDE_STEERED
from sfd_keras.networks.paper.recipe import PAPER
from sfd_keras.networks.steered.recipe import STEERED

#: Every family, by its name.
FAMILIES: dict[str, Family] = {
    family.name: family for family in (STEERED, BEAMS, COMPLEX, PAPER, AUDIO)
}
#: The families for snapshots, which ``--layers`` chooses from.
SNAPSHOT_FAMILIES = {
    name: family for name, family in FAMILIES.items() if isinstance(family, SnapshotFamily)
}
#: The families that some names stood for up to a release, by that release's number (4 is 0.4). A
#: training that was begun under such a release resumes with the same family.
EARLIER_FAMILIES = {
    4: {"steered": WIDE_STEERED},
    3: {"steered": ONE_AND_REST, "complex": FIRST_COMPLEX},
}
