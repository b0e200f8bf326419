"""Synthetic training scenes for the networks that take time signals. No recorded sound is used.

Each scene has a random array, room and sounds, and the faults of real equipment. If the networks
fail on a kind of real recording, add the trait that it has here, and train again. Start reading at
``draw_scene`` in ``scenes.py``, which puts these parts together:

- ``arrays.py`` draws an array, both as the user states it and as it really is.
- ``shoebox.py`` draws a room about it, and ``placement.py`` the sources' positions in that room.
- ``sounds.py`` and ``speech.py`` make what the sources emit.
- ``rooms.py`` makes the impulse responses from the sources to the microphones.
- ``equipment.py`` adds noise, unequal channels and faults.
- ``stating.py`` restates the scene in other coordinates or in another medium.
- ``chance.py`` has the random draws that all of these share.

The ranges and probabilities in these files are design choices, which define the training
distribution. A name that ends in ``_CHANCE`` is a probability. A table of weights gives the
relative probability of each of its keys. A seed must always give the same scene, so the order of
the draws is part of the behaviour.
"""
