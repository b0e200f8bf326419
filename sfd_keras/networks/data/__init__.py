"""The scenes that the networks for snapshots learn from, as ``tf.data`` pipelines.

A *snapshot* is the microphones' complex pressures at one frequency. ``tf.data`` runs on the host,
so it only *draws* each scene's few random numbers. They are then *rendered* into fields and noise
inside the training step, on the device that trains. Training, validation and test scenes come from
separate random streams. Start reading at ``drawing.py``.

    drawing.py       the sources' positions and amplitudes, and each scene's SNR
    rendering.py     the pressures at the microphones
    conditions.py    a random source count, directivity, a diffuse field and a mismatched array
    stages.py        which of those conditions a user's options ask for
    render_layer.py  the rendering as a public Keras layer
    stored.py        the scenes of a stored data set, in place of fresh ones
    blocks.py        rendered scenes as NumPy arrays, for writing a data set
"""
