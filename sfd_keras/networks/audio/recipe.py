"""How the networks for recordings are trained.

The separator and the localizer learn at once, under the loss of ``objective.py``. The optimiser is
SOAP, a preconditioned form of Adam (``networks/soap.py``). The networks see only simulated scenes,
from the pipeline of ``dataset.py``.
"""

from sfd_keras.networks.audio.model import build_audio_model
from sfd_keras.networks.audio.objective import with_loss
from sfd_keras.networks.family import RecordingFamily
from sfd_keras.store.card import AUDIO_KIND
from sfd_keras.store.stage import Stage

#: The one stage of training, which the reports call "networks". With no ``part`` named, all weights
#: learn. ``samples`` counts scenes, each as often as it is shown. ``loss`` is only a label here,
#: since this family has one loss. ``batch`` is a nominal size: a batch has more scenes if they are
#: short, and fewer if they are long.
_STAGE = Stage(
    "networks",
    part=None,
    samples=8_000,
    loss="proposals",
    learning_rate=3e-3,
    batch=4,
)

AUDIO = RecordingFamily(
    name=AUDIO_KIND,
    build=build_audio_model,
    objective=lambda network, _stage: with_loss(network),
    recipe={AUDIO_KIND: [_STAGE]},
    # This limits the gradient's global norm, which is large for a badly misjudged scene.
    gradient_clip=10.0,
)
