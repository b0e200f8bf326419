"""The searches and fits that find sources without any training.

A solver takes a model from ``sfd_keras.models``, and finds the positions that suit the data best
and how many sources there are. Start with ``gridless.py``, which is the search for one tone or
band. It calls ``scan.py`` for a new source's start, and ``refine.py`` to move all sources.

For any model:
    ``refine`` moves sources to the nearest best fit, and ``stepwise`` adds and drops sources.
One tone or band:
    ``cells`` lays out the search points, ``scan`` scores them, ``gridless`` searches, ``lobes``
    tries grating lobes, ``count`` counts, and ``solution`` adds amplitudes and error bars.
    ``sparse`` and ``rgf`` are the two methods that the paper compares itself with.
Beyond monopoles in a known free field:
    ``directivity`` and ``order_search`` fit multipoles, ``early_reflections`` takes out a room's
    first images, and ``speed`` checks the speed of sound.
Steady sources over a whole spectrum:
    ``spectrum`` finds points, ``cloud_fit`` and ``extents`` give them a size, and ``floors`` finds
    a reflecting floor.
Talkers, and other sources that each have time-frequency bins to themselves:
    ``proposals`` and ``srp_phat`` propose places, and ``mixture_count`` judges them.
Microphones that are many wavelengths apart:
    ``envelope_search`` finds a place, ``arrival_times`` fits it, and ``envelope_places`` repeats
    the two for several sources.
Impulse responses and calibration:
    ``reflections`` lists early reflections, and ``self_calibration`` fits the array itself.

A *site* is an ``ArrayModel``: the array, the region in which sources are sought, and the way that
sound travels there. A *scene* is one set of data with sources of its own. A *column* is a snapshot,
or a scaled eigenvector of a cross-spectral matrix. An array's *width* is its aperture, and its
width *in radians* is that times the wavenumber k.
"""
