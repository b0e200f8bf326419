"""The two stages behind a fixed free-field beamformer. ``sfd train`` makes these.

They serve one frequency or a band on a known array, and can find the count. The fixed layers
compute the free field's Green's function and beams of it. They have no weights, and do no
least-squares fit or other optimisation. Start reading at ``model.py``.

    model.py         the separator and the localizer, put together
    grid.py          fixed: the cells that cover the region
    maps.py          fixed: the map of beams over those cells, and its peaks
    convolutions.py  learned: each cell's odds of holding a source
    looks.py         fixed: the beams about each candidate source, and its update
    mlp.py           learned: the correction of each candidate
    objective.py     the losses
    recipe.py        the stages of training
"""
