"""The paper's networks in Keras: builders, the PIT loss, the scenes and the trained models.

The names in ``__all__`` are public. Importing this package imports TensorFlow and registers the
layers, so that ``keras.saving.load_model`` can open a model that is built of them.

Each family has a folder with its layers, builders, objective and recipe, and one line in
``families.py``. Start reading at ``paper/``.

    paper/    the paper's U-Net and conv-MLP, layer for layer
    steered/  one frequency or a band, on a known array in a free field
    beams/    no Green's function, for a room or a table of transfer functions
    audio/    recordings, on any array
    legacy/   what only stored models and released options still need
"""

from sfd_keras.networks.data.render_layer import RenderField
from sfd_keras.networks.pit import PermutationInvariantLoss, PitLoss
from sfd_keras.networks.public.builders import localizer, separator, two_stage, with_losses
from sfd_keras.networks.public.datasets import dataset, scene_dataset
from sfd_keras.networks.public.store import load, save
from sfd_keras.networks.soap import Soap

__all__ = [
    "PermutationInvariantLoss",
    "PitLoss",
    "RenderField",
    "Soap",
    "dataset",
    "load",
    "localizer",
    "save",
    "scene_dataset",
    "separator",
    "two_stage",
    "with_losses",
]
