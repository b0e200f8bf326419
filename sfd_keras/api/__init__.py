"""The work of each ``sfd`` command, as a Python function.

Each function checks its arguments and its outputs, and then hands the work to the packages below.
The docstrings of the functions that ``sfd_keras`` exports are the API reference. Start with
``decompose``.

- ``decompose`` finds the sources, and defines the result that a user gets.
- ``listen`` writes sound: each source alone (``separate``), or the field elsewhere (``render``).
- ``live`` follows talkers in a stream, and ``calibrate`` measures an array's errors.
- ``simulate`` writes a random scene, and ``data_sets`` writes many into one file.
- ``train``, ``evaluate`` and ``export`` make models, score them, and prepare them for serving.
- ``settings`` interprets the arguments that these three functions share.

``read_recording`` and ``track`` are in ``sfd_keras.pipeline``.
"""
