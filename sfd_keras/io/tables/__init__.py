"""This package reads the text files that people write by hand or save from a spreadsheet.

It accepts many layouts, and refuses a table if it finds two equally plausible ways to read it.
Start with ``table.py``, which turns text into a ``Table`` of numbers with their headers and units.

- ``text.py`` decodes a file, and parses numbers, JSON and XML. ``cells.py`` finds the delimiter,
  and ``units.py`` lists the spellings of units.
- ``geometry.py`` reads positions from a file of any format, with ``positions.py`` for a table.
- ``calibration.py`` reads the channels' factors, with ``sensitivities.py`` for a table.
- ``pressure_table.py`` reads complex pressures.
"""
