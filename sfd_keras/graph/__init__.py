"""The free field and the solvers in TensorFlow operations, for training and serving.

An exported model cannot call NumPy, so most files here are the *twin* of a NumPy module: the same
method, written for a graph. Read the NumPy module before its twin, and start with ``fit.py``.

    runtime.py: Imports TensorFlow and Keras quietly. All other code gets them from here.
    green.py: The Green's function and its gradient.
    regions.py: Keeping positions in their region; the twin of ``acoustics.regions``.
    fit.py: The least-squares fit of positions; the twin of ``solvers.refine``.
    scan.py: The best search point for one more source; the twin of ``solvers.scan``.
    search.py: The gridless search; the twin of ``solvers.gridless``.
    errors.py: Error bars; the twin of those in ``solvers.solution``.
    ops.py: The array operations that ``cues`` is written against.
    wav.py: Reading a WAV file's bytes.
"""
