"""This package finds the reasons to doubt an answer, which docs/reference/warnings.md lists.

Start reading at ``caveats.py``, which gives each warning a topic, and then ``fit.py``.

- ``fit.py``: the sources explain too little, are too few or too many, or are poorly placed.
- ``aliasing.py``: another position fits as well.
- ``mistakes.py``: the sign of time, the channel order or the speed of sound is wrong.
- ``geometry.py``: the array cannot determine a source's range or side.
- ``reflections.py`` and ``room.py``: sound comes from walls, or from outside the region.
- ``bands.py``: a third octave is unexplained, or cannot be shared out among the sources.

The warnings that only a whole recording can get are in ``pipeline/recordings/doubts.py``.
"""
