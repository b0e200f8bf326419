"""The scenes that the networks for recordings are trained on. They need no recorded sound.

Each has a random array, room and sounds, and the faults of real equipment. If the networks fail on
a kind of real recording, add the trait that it has here, and train again. Start reading at
``scenes.py``. The ranges in these files are the distributions themselves, and docs/audio.md sums
them up.
"""
