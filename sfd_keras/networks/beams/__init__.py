"""The two stages with learned beams. They assume no Green's function, and so can learn a room.

A *beam* is a complex weighted sum over the microphones, whose weights are learned. Neighbours in
the microphones' order are not neighbours in space, so the paper's short convolutions learn slowly
what one complex matrix does. Start reading at ``model.py``.

    model.py           the separator and the localizer
    layers.py          the layers that form beams and read their levels
    complex_layers.py  complex convolutions along the microphones, for the U-Net's upper levels
    recipe.py          the stages of training
"""
