"""The scenes that the networks for snapshots learn from, as ``tf.data`` pipelines.

``tf.data`` runs on the host, so ``drawing.py`` only draws each scene's few random numbers.
``rendering.py`` turns them into fields and noise inside the training step, on the device that
trains. ``stored.py`` gives the scenes of a data set in their place.
"""
