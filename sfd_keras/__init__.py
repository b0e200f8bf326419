"""Sound field decomposition: find a few point sources, off any grid, with a microphone array.

Start with ``decompose``, and leave its method at the default. That is the maximum-likelihood fit
for one tone or narrow band, and ``broadband`` for a whole recording. Most of the other methods
exist to reproduce the comparison in Matsuda and Otani's paper.

- ``read_recording`` and ``Measurement`` bring in a file, or arrays of your own.
- ``decompose`` finds the sources. ``track`` and ``live`` follow those that move.
- ``separate`` and ``render`` write each source's sound, and the sound at other points.
- ``calibrate`` finds the gains, delays and true positions of an array's microphones.
- ``simulate``, ``train``, ``evaluate`` and ``export`` make scenes and models, score them, and
  prepare them for serving. ``sfd_keras.networks`` has the Keras models themselves.

Units are SI, and degrees where a name says so. Bad input raises ``InputError``, a ``ValueError``
whose one line names the cause and the remedy.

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

__version__ = "0.5.0"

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
