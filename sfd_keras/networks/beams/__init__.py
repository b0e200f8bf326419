"""The two stages with learned beams. They hold no Green's function, and so can learn a room.

Neighbours in the microphones' order are not neighbours in space, so the paper's short convolutions
learn slowly what one complex matrix does. Start reading at ``model.py``.
"""
