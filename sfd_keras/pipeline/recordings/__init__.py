"""The analysis of recordings: propose, separate, localize, refine, measure.

Start reading at ``decompose.py``. The first three steps are in ``sfd_keras.cues``, which an export
shares. This package opens the samples for them, refines what they find, and makes a result of it.
"""
