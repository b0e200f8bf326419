"""Exporting models for TF Serving, starting that server, and asking it for answers.

An *export* is a TensorFlow SavedModel that holds a whole method as a graph. Its *signatures* are
the functions that a request can call by name. A request is a batch, and each *row* of it is one
scene or one recording. A *snapshot* is one complex pressure for each microphone, at one frequency.
Start reading at ``export.py`` for the server, or at ``client.py`` for its use.

- ``export.py`` writes the models for snapshots, and ``audio_export.py`` the one for recordings.
- ``signatures.py`` and ``audio_signatures.py`` define their signatures, with the help of
  ``rows.py``.
- ``loadable.py`` checks that the stock server can run what was written.
- ``layout.py`` names the files in an export folder, and keeps its configuration.
- ``offer.py`` describes what a served model for snapshots is for.
- ``launch.py`` starts and stops the server.
- ``client.py`` and ``audio_client.py`` use the served models, and ``rest.py`` does their HTTP.

``layout``, ``offer``, ``launch``, ``rest`` and the two clients do not import TensorFlow.
"""
