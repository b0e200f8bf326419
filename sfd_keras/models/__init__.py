"""The models of the sound at the microphones, which the solvers fit and the results evaluate.

Start with ``likelihood``, the interface between a solver and a model. Then read ``gaussian`` and
``least_squares``, which are the model for one tone or band.

- Point sources in Gaussian noise: ``gaussian`` and ``least_squares``. ``backgrounds`` describes the
  noise, ``multipoles`` adds directivity, and ``images`` adds a room's first reflections.
- Time-frequency bins that each belong to one source: ``cacg`` and ``mixture``. ``steady_noise``
  whitens a fan or a hum away first.
- Sources with an extent: ``clouds`` and ``extended``.
- The levels of sources at known positions: ``covariance_fit``, ``wiener`` and ``resolution``.
- The field between the microphones: ``kernels`` and ``reverberation`` work on spectra, and
  ``whole_field`` on time signals, with the help of ``arrivals`` and ``directional``.

Throughout, a ``site`` is an ``ArrayModel``: the array, the region that contains the sources, and
the propagation between them. G is the Green's function from the sources to the microphones. A
*load* or *ridge* is diagonal loading: a small regulariser that is added to a matrix's diagonal.
Terms such as 1e-300 only prevent a division by zero on silence. Thresholds and limits are empirical
choices, unless a comment derives them or cites a source.
"""
