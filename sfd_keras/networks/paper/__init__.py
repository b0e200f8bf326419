"""Matsuda and Otani's networks, layer for layer (arXiv 2309.06661).

Read it beside the paper, whose section and equation numbers it gives.

    unet.py       the sound field separator (SFS)      Sec. 3.1.1, Eqs. (5) to (9)
    conv_mlp.py   the single source localizer (SSL)    Sec. 3.1.2, Eqs. (10) and (11)
    layers.py     the two layers that Keras lacks
    objective.py  the losses                           Sec. 3.3 and 4, Eqs. (16) to (19)
    recipe.py     the optimiser and the epochs         Sec. 3.3

The scenes of Sec. 3.2 are in ``networks/data/``, and the amplitudes of Eq. (12) come from
``models/least_squares.py``. The paper's text gives no widths, so those are ours. Comments mark
where else the networks depart from the paper's.
"""
