"""Audio from the sources that were found: each source alone, or all of them at a chosen point.

This package does the work of ``sfd separate`` and ``sfd render``. Start with ``streams.py``.

    streams.py: Each source's own time signal, which ``separate`` writes.
    filters.py: The two filters that pull those signals out of the microphones' spectra.
    render.py: What microphones, a head or Ambisonics would receive of those signals.
    field.py: What ``render`` writes: the sources alone, or the whole field.
"""
