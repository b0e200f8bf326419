"""Each detector finds the sources in its own part of the time-frequency plane."""
