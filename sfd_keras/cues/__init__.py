"""The fixed signal processing around the networks that find sources in recordings.

The networks never see the microphones' positions. They see *cues*, which say how well each
time-frequency bin matches the steering vector of a *place*, which is a candidate source position.
The array, any solid body that carries it, and its surroundings enter through the Green's function
and through summary figures, such as the array's size in wavelengths. So one set of weights serves
any array, medium and sample rate.

A *take* is one recording. It goes through these steps, of which only two are learned:

1. Frame. The take is cut into *windows*: blocks of 176 frequencies by 128 STFT frames.
2. Propose. Some of its bins vote for places, and eight places are picked: the *proposals*.
3. Cues. Each bin of each window is compared with each proposal.
4. Separate (learned). Each proposal gets a time-frequency mask, and a *presence*: how likely it is
   a source.
5. Localize (learned). Each proposal gets a displacement towards its source, with a standard
   deviation.
6. Measure. The masks give each source's direct sound, and the Green's function refers it to 1 m.

An array is *spread* if it is so wide that a sound falls into different frames in different
channels. Its channels are then aligned to each proposal, and their onset envelopes are used as well
as their phases.

The steps are written once, against the few array operations in ``ops.py``. The library runs them
in NumPy, and an export traces them in TensorFlow. Start reading at ``analysis.py``.

The steps:
    analysis.py: All six steps in order, and the measurement of levels.
    framing.py: The choice of band and frames, and the short-time spectra.
    sampling.py: Drawing the bins that vote.
    voting.py, search.py: Counting their votes, and picking the proposals.
    features.py: The cues of each window. It draws on remainder.py and envelopes.py.
    take_cues.py: The cues that hold for the whole take.
    placing.py: From the localizer's displacements to positions in metres.

What they share:
    ops.py: The array operations.
    site.py, chart.py: An array in a free field, and coordinates that suit it.
    likeness.py: The measure by which a bin is compared with a place.

In NumPy only:
    stated_site.py: An array with any propagation and any region.
    examples.py: A simulated scene as a training example.
"""
