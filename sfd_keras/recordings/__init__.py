"""From users' files and arrays to a ``Measurement``. ``load.read_recording`` is the way in."""
