"""Recordings and impulse responses through the networks alone: ``--method network``.

Start reading at ``decompose.py``. The analysis itself is in ``sfd_keras.cues``, which an export
shares. This package opens the samples for it, and turns its findings into a result.
"""
