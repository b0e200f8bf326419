"""Levels, spectra and turns of the sources that were found, from all of the sound."""
