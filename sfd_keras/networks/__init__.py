"""The paper's networks in Keras: builders, the PIT loss, the data set and the trained models.

The names in ``__all__`` are public. Importing this package imports TensorFlow and registers the
layers, so that ``keras.saving.load_model`` can open a model that is built of them.
"""

from sfd_keras.networks.pit import PermutationInvariantLoss, PitLoss
from sfd_keras.networks.public import (
    dataset,
    load,
    localizer,
    save,
    scene_dataset,
    separator,
    two_stage,
    with_losses,
)
from sfd_keras.networks.render_layer import RenderField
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
