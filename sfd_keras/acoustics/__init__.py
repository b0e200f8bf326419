"""The physics that all methods share: arrays, regions, and how sound gets from one to the other.

It needs only NumPy and SciPy. Start with ``array_model.py``, which joins an array, a region and a
propagation into the *site* that the solvers work on.

- ``arrays.py``, ``boards.py``: microphone arrays, and the commercial ones that are known by name.
- ``regions.py``: where sources may lie.
- ``propagation/``: the Green's functions of a free field, a rigid sphere, walls and others.
- ``multipoles.py``: directional sources.
- ``harmonics.py``, ``spherical_design.py``: spherical harmonics, and directions over a sphere.
- ``setup.py``, ``data_set.py``: the set-up that a model is trained for, and stored scenes in one.
- ``bearings.py``, ``metrics.py``: directions and their error bars, and errors against the truth.
- ``units.py``, ``weighting.py``: levels and angles, the A-weighting and third octaves.
"""
