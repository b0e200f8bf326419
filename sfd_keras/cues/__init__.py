"""The physics around the networks for recordings.

The networks never see the geometry. This package proposes places, and tells the networks how well
each time-frequency bin matches each place. It then turns their answer back into metres.

It is written once, against the few array operations in ``ops.py``. The library runs it in NumPy,
and an export traces it in TensorFlow. Start reading at ``analysis.py``.
"""
