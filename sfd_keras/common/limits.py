"""Sizes beyond which input is refused before memory is taken. docs/recordings.md lists them."""

CHANNELS = 1024
SOURCES = 32
SCENES = 1_000_000
SEARCH_POINTS = 2_000_000
BINS = 4096
#: The largest array that is loaded whole. Audio and HDF5 time data are read in blocks instead.
ARRAY_BYTES = 2 * 2**30
TEXT_BYTES = 16 * 2**20
#: Coordinates in metres. Beyond this, float64 no longer resolves a phase.
COORDINATE = 1e7
#: Training: the localizer's input grows as the square of the channel count.
TRAINED_CHANNELS = 256
TRAINED_SOURCES = 8
#: Rendering: points, the Ambisonic order, and samples of responses over all points.
POINTS, AMBISONIC_ORDER, RESPONSE_VALUES = 1024, 7, 2**27
