"""Results as tables, files, plots and a page.

This package only shows what the pipeline has found. Start with ``table.py`` for what the terminal
prints, with ``reports.py`` for the files, and with ``drawing.py`` for the pictures. A *scene* is
the sound of one analysis, a *take* is one recording of several, and a machine's *parts* are its
direct sources.

- One scene: ``table.py`` has its tables, ``prose.py`` the sentences about them, and ``reports.py``
  its files.
- A machine: ``ranking.py`` ranks its parts, ``maps.py`` maps them, ``photo.py`` reads the
  photograph under the maps, and ``origins.py`` names the recording, array and calibration.
- Many takes: ``takes.py`` collects them, and ``comparison.py`` follows each part through them.
- Other commands: ``tracks.py`` is for ``sfd track``, ``terminal.py`` for ``sfd live``, and
  ``calibration.py`` for ``sfd calibrate``.
- Pictures: ``plots/`` draws the still ones, ``page/`` makes the interactive page, and ``views.py``
  works out what both show.
- Formats: ``layout.py`` arranges text for the terminal, and ``rttm.py`` writes who spoke when.
"""
