"""This package reads what users give to sfd: recordings, geometries, calibrations and streams.

Start with ``raw.py``, which defines ``RawRecording``, the result of every reader of recordings.
Then read ``readers.py``, which chooses the reader for a file. ``miro.py`` is a short example of a
reader.

- Opening a file: ``opening.py`` detects its format. ``variables.py`` lists the arrays in an NPZ,
  NPY, MAT or HDF5 file, with ``matlab.py`` for MAT v5.
- Recordings: ``audio.py`` with ``wav_header.py``, ``sofa.py``, ``miro.py`` and
  ``array_benchmark.py`` read fixed formats. ``containers.py`` searches any other file of arrays.
- Samples in blocks: ``source.py`` takes them from a recording, and ``streams.py`` from a pipe or a
  sound card. ``correction.py`` undoes the channels' gains and delays.
- The array: ``layout.py`` interprets ``--mics``, with ``rig.py`` for a calibrated array and
  ``b_format.py`` for Ambisonics. ``wiring.py`` and ``rotation.py`` match channels to microphones.
- Text files: ``tables/`` reads geometries, calibrations and pressures.
- Other inputs: ``transfer.py`` with ``sofa_emitters.py`` reads transfer functions, and ``hrtf.py``
  a head's responses. ``data_sets.py`` and ``setups.py`` serve training and evaluation.
"""
