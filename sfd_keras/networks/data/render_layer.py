"""The layer that simulates inside a model, and so on whichever device the model runs."""

from typing import Any

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.io.layout import microphone_positions
from sfd_keras.networks.data.rendering import observed
from sfd_keras.networks.layers import Float32Layer, register


@register
class RenderField(Float32Layer):
    """A layer that simulates the scenes of ``scene_dataset`` on the device where the model runs.

    Call it on a batch of ``scene_dataset``. It returns the noisy pressures, (B, M, 2), and each
    source's clean field, (B, S, M, 2), both in Pa, for B scenes, S sources and M microphones. A
    source of amplitude a at a distance d is a monopole in a free field, with the pressure
    a exp(-jkd) / (4πd). The noise is white, at each scene's SNR.

    Example:
        ```python
        shapes = {"positions": (2, 3), "amplitudes": (2, 2), "snr_db": ()}
        scene = {name: keras.Input(shape, name=name) for name, shape in shapes.items()}
        pressure, fields = networks.RenderField(500.0)(scene)
        losses = networks.PermutationInvariantLoss("log")(fields, separator(pressure))
        trainer = keras.Model(scene, losses)
        ```

    Args:
        frequency: The frequency in Hz.
        microphones: Their positions in m, (M, 3), or a geometry file. By default they are the
            paper's 64.
        speed_of_sound: The speed of sound in m/s.
        seed: The seed of the noise. By default Keras chooses one.
        **kwargs: The options of any Keras layer, such as ``name``.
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
        self._setup = TrainingSetup.create(
            frequency, microphone_positions(microphones), None, speed_of_sound
        )
        self.seed = seed
        self.generator = keras.random.SeedGenerator(seed)

    def call(self, scenes: dict[str, tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the noisy pressures, (B, M, 2), and the clean fields, (B, S, M, 2), in Pa.

        Args:
            scenes: A batch of ``positions`` (B, S, 3) in m, ``amplitudes`` (B, S, 2) in Pa·m and
                ``snr_db`` (B,).
        """

        def noise(shape: tf.Tensor) -> tf.Tensor:
            """Draw standard normal numbers from the layer's own generator."""
            return keras.random.normal(shape, seed=self.generator)

        return observed(scenes, self._setup, self._setup.wavenumber, noise)

    def compute_output_shape(self, scenes_shape: dict[str, Any]) -> tuple[tuple, tuple]:
        batch, sources, _ = scenes_shape["positions"]
        channels = len(self._setup.microphones)
        return (batch, channels, 2), (batch, sources, channels, 2)

    def get_config(self) -> dict[str, Any]:
        setup = self._setup
        return {
            **super().get_config(),
            "frequency": setup.frequency,
            "speed_of_sound": setup.speed_of_sound,
            "seed": self.seed,
            "microphones": setup.microphones.tolist(),
        }
