"""Sound field decomposition: a few point sources, off any grid, from a microphone array.

``decompose`` is the way in, and its default method is the one to pick: for steady sound the
maximum-likelihood fit, and for sound that comes and goes ``broadband``. The other methods exist to
reproduce Matsuda and Otani's comparison. ``sfd_keras.networks`` has the Keras side.

The names in ``__all__`` are the public API. Submodules may change between releases.
"""

from sfd_keras.acoustics.arrays import paper_array
from sfd_keras.acoustics.propagation.flow import UniformFlow
from sfd_keras.acoustics.propagation.rigid_sphere import RigidSphere
from sfd_keras.acoustics.propagation.walls import Walls
from sfd_keras.acoustics.regions import Ball
from sfd_keras.api.calibrate import calibrate
from sfd_keras.api.decompose import Decomposition, decompose
from sfd_keras.api.evaluate import evaluate
from sfd_keras.api.export import export
from sfd_keras.api.listen import render, separate
from sfd_keras.api.live import live
from sfd_keras.api.simulate import simulate
from sfd_keras.api.train import train
from sfd_keras.common.errors import InputError
from sfd_keras.pipeline.measurement import Measurement
from sfd_keras.pipeline.reading import read_recording
from sfd_keras.pipeline.track import track

__version__ = "0.4.0"

__all__ = [
    "Ball",
    "Decomposition",
    "InputError",
    "Measurement",
    "RigidSphere",
    "UniformFlow",
    "Walls",
    "calibrate",
    "decompose",
    "evaluate",
    "export",
    "live",
    "paper_array",
    "read_recording",
    "render",
    "separate",
    "simulate",
    "track",
    "train",
]
