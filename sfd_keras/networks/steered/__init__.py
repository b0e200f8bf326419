"""The two stages behind fixed layers that know the free field. ``sfd train`` makes these.

They serve one frequency or a band on a known array, and can find the count. The fixed layers are
physics: they hold the free field's Green's function, have no weights, solve nothing and minimise
nothing. Start reading at ``model.py``.

    model.py         the separator and the localizer, put together
    grid.py          fixed: the cells that cover the region
    maps.py          fixed: the map of beams over those cells, and its peaks
    convolutions.py  learned: each cell's odds of holding a source
    looks.py         fixed: the beams about each candidate source, and its update
    mlp.py           learned: the correction of each candidate
    objective.py     the losses
    recipe.py        the stages of training
"""
