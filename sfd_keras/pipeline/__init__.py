"""The steps from a measurement to a result: check the request, run a method, judge the answer.

Start reading at ``decompose.py``. It sends a whole recording to ``recordings/``, and one tone or
one band to ``narrowband.py``. Both paths end in ``result_of``, in ``result.py``.

- Input: ``reading.py`` turns files into the ``Measurement`` of ``measurement.py``. ``pascals.py``
  and ``calibrator.py`` convert the recorded units to pascals.
- The request: ``request.py`` and ``directivity.py`` check the user's options. ``methods.py`` lists
  the methods, and ``plan.py`` chooses one.
- One tone or band: ``narrowband.py`` fits the sources. ``candidates.py`` chooses the region,
  ``background.py`` the background, and ``misfits.py`` the channels. ``judgement_of_fit.py`` and
  ``reflections.py`` judge the sources, and ``measuring.py`` measures them.
- The result: ``result.py`` holds it. ``bands.py``, ``radiation.py``, ``rebuilding.py``,
  ``history.py`` and ``revisiting.py`` derive further quantities, and ``diagnostics/`` warns.
- Other commands: ``track.py`` follows sources, with ``following.py`` and ``front_end.py``.
  ``toward.py`` measures the sound from given directions, and ``calibration.py`` serves
  ``sfd calibrate``.

Throughout the package, a *site* is an ``ArrayModel``: the array, together with the region in which
sources are sought, the propagation and the speed of sound. A *take* is one recording.
"""
