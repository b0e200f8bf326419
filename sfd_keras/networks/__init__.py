"""The paper's networks in Keras: builders, the loss, the scenes and the trained models.

The paper is Matsuda and Otani (2023), whose method has two stages. The *separator* splits the
pressures at the microphones into one field for each source, and the *localizer* maps one such field
to its source's position. Both are ordinary Keras functional models. Complex values are pairs of
real and imaginary parts, on a last axis of length 2.

The names in ``__all__`` are public. Importing this package imports TensorFlow and registers the
layers, so import it before ``keras.saving.load_model`` opens a model that is built of them.

A *family* is one design of the two stages. Each has a folder with its layers, builders, objective
and recipe, and one line in ``families.py``. Start reading at ``paper/``. A *snapshot* is the
microphones' complex pressures at one frequency, and a *card* is a stored model's JSON description.

    paper/    the paper's U-Net and conv-MLP, layer for layer
    steered/  networks for one frequency or a band, on a known array in a free field
    beams/    networks with no Green's function, for a room or a table of transfer functions
    audio/    networks for recordings, on any array
    legacy/   what only stored models and released options still need

The other files serve several families.

    public/                     the public functions, which check a user's arguments
    data/                       the training scenes of the networks for snapshots
    family.py, families.py      what a family must provide, and the registry of them
    layers.py, stages.py        the shared layers, and joining the two stages
    pit.py, soap.py             the permutation-invariant loss, and the optimiser
    loading.py, inference.py    opening a stored model, and running it on NumPy arrays
    storing.py, validation.py   storing a model, and the figures on its card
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
