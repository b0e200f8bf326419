"""The sizes beyond which input is refused, before any memory is allocated for it.

docs/reference/inputs.md lists them.
"""

#: The most microphones in an array.
CHANNELS = 1024
#: The most sources that may be asked for.
SOURCES = 32
#: The most scenes in a batch, a data set or an evaluation.
SCENES = 1_000_000
#: The most points in the grid of a search.
SEARCH_POINTS = 2_000_000
#: The most frequency bins in one fit.
BINS = 4096
#: The bytes of the largest array that is loaded whole. Audio and HDF5 time data are read in blocks.
ARRAY_BYTES = 2 * 2**30
#: The bytes of the largest text file that is read.
TEXT_BYTES = 16 * 2**20
#: The limit on a coordinate's magnitude, in metres. Up to this, float64 resolves about 2 nm.
COORDINATE = 1e7

#: The most microphones of a trained model. The input of its localizer, the network that estimates a
#: source's position, grows as the square of their number.
TRAINED_CHANNELS = 256
#: The most sources of a trained model.
TRAINED_SOURCES = 8

#: The most points at which sound is rendered in one call.
POINTS = 1024
#: The highest Ambisonic order that is read or rendered.
AMBISONIC_ORDER = 7
#: The most samples of rendered impulse responses, summed over all points.
RESPONSE_VALUES = 2**27
