"""How the networks for recordings are trained.

Both stages learn at once, with the optimiser SOAP, under the loss of ``objective.py``. They see
only simulated scenes, from the pipeline of ``dataset.py``.
"""

from sfd_keras.networks.audio.model import build_audio_model
from sfd_keras.networks.audio.objective import with_loss
from sfd_keras.networks.family import RecordingFamily
from sfd_keras.store.card import AUDIO_KIND
from sfd_keras.store.stage import Stage

#: The one stage of training. Its samples count a scene each time that it is shown. A batch has
#: about four scenes on average: more if they are short, and fewer if they are long.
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
    # A scene that the networks get badly wrong has a steep gradient.
    gradient_clip=10.0,
)
