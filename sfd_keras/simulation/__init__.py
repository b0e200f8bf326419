"""Simulated scenes and recordings, with the truth about their sources.

They serve to train the networks, to score the methods, and to let a user try the package without a
measurement. Start reading at ``scenes.py``.

Batches of snapshots, each of which is the complex pressure at one frequency:

- ``scenes.py`` draws point sources in noise, as Matsuda and Otani (2023) do.
- ``room_scenes.py`` puts each of those scenes in a room.
- ``imperfections.py`` adds a mismatched array and directional sources.
- ``data_sets.py`` describes a stored set of such scenes.

Single recordings, as ``sfd simulate`` writes them:

- ``recordings.py`` draws a scene, and writes it as a snapshot or as a WAV file.
- ``sounds.py`` makes the sources' sounds, ``rooms.py`` the room, and ``placement.py`` their
  positions.
- ``workshops.py`` simulates a machine in a hall, and ``workshop_files.py`` writes that.

The package ``audio`` is a separate simulator, which trains the networks that take time signals.
``workshops.py`` uses its rooms too.

A seed must always give the same scene, so the order of the random draws is part of the behaviour.
"""
