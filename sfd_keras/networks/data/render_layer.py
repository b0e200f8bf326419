"""The layer that simulates inside a model, and so on whichever device the model runs."""

from typing import Any

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.io.layout import geometry
from sfd_keras.networks.data.rendering import observed
from sfd_keras.networks.layers import Float32Layer, register


@register
class RenderField(Float32Layer):
    """Turns a batch of ``scene_dataset`` into noisy pressures (B, M, 2) and fields (B, S, M, 2).

    p = Σ a exp(-jkd) / (4πd) in Pa, at a ``frequency`` in Hz, plus white noise at each scene's SNR.
    ``microphones`` and ``speed_of_sound`` are as for ``dataset``.
    """

    def __init__(
        self,
        frequency: float = 500.0,
        microphones: Any = None,
        speed_of_sound: float = SPEED_OF_SOUND,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._setup = TrainingSetup.create(frequency, geometry(microphones), None, speed_of_sound)
        self.seed = seed
        self.generator = keras.random.SeedGenerator(seed)

    def call(self, scenes: dict[str, tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
        def noise(shape: tf.Tensor) -> tf.Tensor:
            return keras.random.normal(shape, seed=self.generator)

        return observed(scenes, self._setup, self._setup.wavenumber, noise)

    def compute_output_shape(self, scenes_shape: dict[str, Any]) -> tuple[tuple, tuple]:
        batch, sources, _ = scenes_shape["positions"]
        channels = len(self._setup.microphones)
        return (batch, channels, 2), (batch, sources, channels, 2)

    def get_config(self) -> dict[str, Any]:
        setup = self._setup
        own = {
            "frequency": setup.frequency,
            "speed_of_sound": setup.speed_of_sound,
            "seed": self.seed,
        }
        return {**super().get_config(), **own, "microphones": setup.microphones.tolist()}
