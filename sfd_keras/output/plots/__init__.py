"""The still plots, which Matplotlib draws. They need no screen, and change no global settings.

A *panel* is one of a figure's Matplotlib axes. Start with ``decomposition.py``, the usual figure.

- ``decomposition.py`` shows one scene, with the panels of ``map_panels.py`` and
  ``chart_panels.py``.
- ``report.py`` shows a machine, ``comparison.py`` many takes of one, and ``tracks.py`` tracks.
- ``style.py`` makes and saves figures, and ``marks.py`` marks sources and microphones on them.
"""
