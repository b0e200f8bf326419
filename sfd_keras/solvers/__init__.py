"""The searches and fits that find sources without any training.

A solver takes a model from ``sfd_keras.models``, and finds the number of sources and the positions
that fit the data best. Start with ``gridless.py``, which is the search for one tone or band. It
calls ``scan.py`` for a new source's starting point, and ``refine.py`` to move all sources.

For any model:
    ``refine`` moves sources to the nearest best fit, and ``stepwise`` adds and drops sources.
One tone or band:
    ``cells`` lays out the search points, ``scan`` scores them, ``gridless`` searches, ``lobes``
    tries grating lobes, ``count`` counts, and ``solution`` adds amplitudes and error bars.
    ``sparse`` and ``rgf`` are the two methods that Matsuda and Otani (2023) compare with.
Beyond monopoles in a known free field:
    ``directivity`` and ``order_search`` fit multipoles, ``early_reflections`` takes out a room's
    first images, and ``speed`` checks the speed of sound.
Steady sources over a whole spectrum:
    ``spectrum`` finds points, ``cloud_fit`` and ``extents`` give them a size, and ``floors`` finds
    a reflecting floor.
Talkers, and other sources that each dominate some time-frequency bins:
    ``proposals`` and ``srp_phat`` propose positions, and ``mixture_count`` judges them.
Microphones that are many wavelengths apart:
    ``envelope_search`` finds a rough position, ``arrival_times`` fits it, and ``envelope_places``
    repeats the two for several sources.
Impulse responses and calibration:
    ``reflections`` lists early reflections, and ``self_calibration`` fits the array itself.

A *site* is an ``ArrayModel``: the array, the region in which sources are sought, and the
propagation. A *scene* is one set of sources with its data. A *column* is a snapshot, or a scaled
eigenvector of a cross-spectral matrix. A *place* is a candidate position. An array's *width* is its
aperture, and its width *in radians* is the aperture times the wavenumber k. Thresholds and limits
are empirical choices, unless a comment derives them or cites a source.
"""
