"""Trained models on disk: what each was trained for, and how to find the right one.

A model is a folder that holds a network and its *card*, a JSON file that describes the network. A
*snapshot* is the microphones' complex pressures at one frequency. Nothing here loads a network or
imports TensorFlow. Start reading at ``card.py``.

- ``card.py`` reads and writes the cards, and names the files in a model's folder.
- ``catalogue.py`` chooses a model for snapshots, by array, frequency and source count.
- ``audio_models.py`` chooses the networks for recordings, which suit any array.
- ``absence.py`` explains to the user why no model was found.
- ``stage.py`` describes a stage of training, as cards and checkpoints store it.
"""
