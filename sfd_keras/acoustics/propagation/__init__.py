"""Models of how sound travels from a point source to a microphone, called propagations.

Start with ``base.py``, whose ``Propagation`` is their common interface, and then read
``free_field.py``, which is the simplest. Each other file holds one kind:

- ``rigid_sphere.py``: microphones on a sphere that scatters the sound.
- ``cardioids.py``, ``ambisonic.py``: sensors that have a directivity.
- ``mirrors.py``: plane reflectors. ``walls.py`` has those that the user states, and ``floor.py``
  one that is inferred from the data.
- ``flow.py``: a medium that moves.
- ``tabulated.py``: transfer functions that were measured or computed from many source positions.
- ``custom.py``: a user's own object.
"""

from typing import Any

from sfd_keras.acoustics.propagation.ambisonic import Ambisonic
from sfd_keras.acoustics.propagation.base import Propagation
from sfd_keras.acoustics.propagation.cardioids import Cardioids
from sfd_keras.acoustics.propagation.custom import Custom
from sfd_keras.acoustics.propagation.flow import UniformFlow
from sfd_keras.acoustics.propagation.free_field import FreeField
from sfd_keras.acoustics.propagation.rigid_sphere import RigidSphere
from sfd_keras.acoustics.propagation.walls import Walls
from sfd_keras.common.errors import InputError

#: The propagation that is used if the user states none.
DEFAULT: Propagation = FreeField()
#: An example of the default, and of each kind that has a public class, by its name. The tests and
#: the benchmarks go through them.
PROPAGATIONS = {
    example.name: example
    for example in (DEFAULT, RigidSphere(), Walls("z=-1.2", "x=1.5:0.8"), UniformFlow((60, 20, 0)))
}
#: The kinds that are tried as alternatives to the default, on arrays that suit them. Each models a
#: *body*, the structure that carries the microphones.
BODIES = (RigidSphere, Cardioids)


def as_propagation(given: Any) -> Propagation:
    """Return what a user gave as a checked propagation.

    Args:
        given: None for the free field, an instance of a built-in kind, or any other object with a
            ``transfer`` method. It may also be a list or a tuple of at most one of those.
    """
    # A list may have at most one entry, since propagations cannot be combined.
    if isinstance(given, list | tuple) and len(given) < 2:
        given = given[0] if given else None
    if isinstance(given, list | tuple):
        names = " and ".join(getattr(entry, "name", type(entry).__name__) for entry in given)
        raise InputError(
            f"the propagations {names} cannot be combined; give one, or in Python an object of "
            "your own with a transfer method"
        )
    if given is None or isinstance(given, Propagation):
        return given or DEFAULT

    # Anything else must be a user's own model. A class has ``transfer`` too, but is no instance.
    if isinstance(given, type) or not callable(getattr(given, "transfer", None)):
        raise InputError(
            f"{given!r:.60} is no propagation; give sfd.RigidSphere(), sfd.Walls(...), "
            "sfd.UniformFlow(...) or an object with transfer(sources, receivers, wavenumber)"
        )
    return Custom(given)


__all__ = [
    "BODIES",
    "DEFAULT",
    "PROPAGATIONS",
    "Ambisonic",
    "Propagation",
    "RigidSphere",
    "as_propagation",
]
