"""``sfd evaluate``: scoring every method on the same seeded scenes, with tables and figures.

A *study* is one such comparison. The first study follows "the paper", Matsuda and Otani (2023), and
uses *snapshots*: one complex pressure for each microphone, at one frequency. The second uses
recordings of talkers. Start reading at ``study.py``, or at ``audio_study.py``.

The study of snapshots:

- ``conditions.py`` makes its scenes.
- ``entries.py`` runs one method on them, and ``planning.py`` decides which methods take part.
- ``scores.py`` scores each scene, and ``study.py`` averages those scores into rows.
- ``tables.py`` writes the rows as text, JSON and CSV.
- ``figures.py`` draws them, and ``examples.py`` draws the paper's two example scenes.

The study of recordings:

- ``audio_scenes.py`` simulates talkers in rooms.
- ``audio_scores.py`` scores one answer.
- ``audio_study.py`` runs the methods, and writes their table.
"""
