"""``Raw`` to ``Measurement``: wiring, spectra and time-frequency frames."""
