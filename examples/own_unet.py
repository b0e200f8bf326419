"""Change the U-Net, train it briefly with plain Keras, and score it beside the paper's methods.

python examples/own_unet.py [STEPS]
"""

import sys

import keras

import sfd_keras as sfd
from sfd_keras import networks

FREQUENCY = 200.0
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200
keras.utils.set_random_seed(0)

# A shallower U-Net than the shipped one, and behind it a layer of our own that corrects each field.
unet = networks.separator(microphones=64, sources=2, blocks=2)
correction = keras.layers.Conv2D(
    2, (1, 5), padding="same", use_bias=False, kernel_initializer="zeros"
)
separator = keras.Model(unet.input, unet.output + correction(unet.output))

separator.compile(keras.optimizers.Adam(2e-3), loss=networks.PitLoss("log"))
separator.fit(
    networks.dataset(FREQUENCY, sources=2, batch_size=64),
    steps_per_epoch=steps,
    shuffle=False,
    verbose=2,
)

mine = networks.two_stage(separator, networks.load(FREQUENCY, sources=1))
rows = sfd.evaluate(
    sources=2,
    freq=FREQUENCY,
    snr=20,
    scenes=100,
    methods=["network", "gridless", "bound"],
    custom={"mine": mine},
)
for row in rows:
    print(f"{row['method']:10} RMSE {1e3 * row['rmse_m']:6.1f} mm")
