"""The two stages behind fixed layers that know the free field. ``sfd train`` makes these.

They serve one frequency or a band on a known array, and can find the count. Start reading at
``model.py``. ``grid.py``, ``maps.py`` and ``looks.py`` are physics: they have no weights, solve
nothing and minimise nothing. ``convolutions.py`` and ``mlp.py`` are what learns.
"""
