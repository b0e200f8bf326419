"""The paper's two stages for recordings, on any array.

The networks never see the geometry. They see only the cues of ``sfd_keras.cues``: how well each
time-frequency bin matches the steering vector of each of eight proposed places. So the array, any
solid that carries it and its surroundings enter only through the Green's function, and one set of
weights serves any array, medium and sample rate. Start reading at ``model.py``.

    model.py        the two stages as one Keras model
    unet.py         the separator's U-Net, which gives each place a mask
    evidence.py     mask-weighted statistics of each place, summed over a take
    judge.py        the separator's MLP, which estimates whether each place is a source
    conv_mlp.py     the localizer, which moves each place and gives its error bar
    echoes.py       the localizer's features of a source's early echoes
    patches.py      the layout of a window as images, for the convolutions
    objective.py    the loss
    recipe.py       the training's settings
    dataset.py      the pipeline of simulated examples
    pooling.py      further proposals for some of those examples
    validation.py   the figures on the card
    inference.py    loading the model, and running it on NumPy arrays
    lite_export.py  converting it for LiteRT

A *place* is a candidate position of a source. A *take* is one recording, which is cut into
*windows* of 176 frequencies by 128 STFT frames. In the shapes here, B counts the takes, W the
windows of a take, N the windows of a batch, P the proposed places, F the frequencies and T the
frames of a window, and C the features.
"""
