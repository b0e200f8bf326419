"""Following sources over time: from time-frequency bins to detections, tracks and turns.

A *detection* is a source in one *window*, a short block of STFT frames. A *track* is the detections
of one source. A *turn* is a stretch of time in which a source is active. Start with
``association``, which has the terms that the other files use.

- ``follower`` searches each window for detections, a block of sound at a time.
- ``association`` joins detections into tracks as they come.
- ``paths`` merges and smooths the tracks afterwards, and ``walks`` mends those of moving talkers.
- ``turns`` finds which source is active when, once the positions are known.
- ``presence`` says which tracks are active in each step of a live stream.
"""
