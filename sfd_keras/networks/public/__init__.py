"""The public functions of ``sfd_keras.networks``, which check what a user gives them.

Their docstrings are the API reference. Start reading at ``builders.py``.

    builders.py  untrained stages of any family, and putting them together
    datasets.py  simulated scenes for a plain Keras ``fit``
    store.py     loading a trained model, and storing a user's own
    checks.py    the checks that those share
"""
