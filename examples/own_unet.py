"""Change the U-Net, train it briefly with plain Keras, store it, score it and export it.

python examples/own_unet.py [STEPS]
"""

import sys

import keras

import sfd_keras as sfd
from sfd_keras import networks

FREQUENCY = 200.0
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200
keras.utils.set_random_seed(0)

# A shallow U-Net, and behind it a layer of our own that corrects each field.
unet = networks.separator(microphones=64, sources=2, blocks=2)
correction = keras.layers.Conv2D(
    2, (1, 5), padding="same", use_bias=False, kernel_initializer="zeros"
)
separator = keras.Model(unet.input, unet.output + correction(unet.output), name="separator")

rate = keras.optimizers.schedules.CosineDecay(5e-3, steps)
separator.compile(networks.Soap(rate), loss=networks.PitLoss("log"))
separator.fit(
    networks.dataset(FREQUENCY, sources=2, batch_size=64),
    steps_per_epoch=steps,
    shuffle=False,
    verbose=2,
)

# With the shipped localizer behind it, it is a model like any that sfd trains.
mine = networks.two_stage(separator, networks.load(FREQUENCY, sources=1))
print("Stored", networks.save(mine, "my_models", frequency=FREQUENCY))

setting = {"freq": FREQUENCY, "sources": 2, "models": "my_models"}
for row in sfd.evaluate(snr=20, scenes=100, methods=["network", "gridless", "bound"], **setting):
    print(f"{row['method']:10} RMSE {1e3 * row['rmse_m']:6.1f} mm")
print("Exported", *sfd.export("my_export", **setting))
