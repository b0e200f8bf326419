"""How sound travels. ``base.Propagation`` is the protocol, and each other file holds one kind."""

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

DEFAULT: Propagation = FreeField()
#: An instance of each built-in kind. The warnings, the tests and the benchmarks go through them.
PROPAGATIONS = {
    each.name: each
    for each in (DEFAULT, RigidSphere(), Walls("z=-1.2", "x=1.5:0.8"), UniformFlow((60, 20, 0)))
}
#: The kinds that are tried beside the default, on arrays that suit them.
BODIES = (RigidSphere, Cardioids)


def as_propagation(given: Any) -> Propagation:
    """The default for None, a built-in kind as it is, and any other object with ``transfer``."""
    if isinstance(given, list | tuple) and len(given) < 2:
        given = given[0] if given else None
    if isinstance(given, list | tuple):
        names = " and ".join(getattr(each, "name", type(each).__name__) for each in given)
        raise InputError(
            f"the propagations {names} cannot be combined; give one, or in Python an object of "
            "your own with a transfer method"
        )
    if given is None or isinstance(given, Propagation):
        return given or DEFAULT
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
