"""Sources fitted to time-frequency bins: the method ``broadband``. docs/methods.md derives it.

Shapes: F frequencies, K bins at each, M microphones, S sources and N candidate points.
"""
