"""Signal processing: from blocks of samples to statistics, in few passes and in bounded memory.

Start with ``statistics.gather``, which reads a recording and returns all that the source models are
fitted to. It feeds the blocks to *gatherers*: objects that take each block with ``push``, and give
their result with ``finish``.

Spectra:
    stft.py: The short-time Fourier transform and its inverse, on which most of the rest builds.
    cross_spectra.py: Welch's cross-spectra, at a tone or over a band.
    low_bands.py: Cross-spectra for the low third octaves, which need long frames.
    factors.py: Checking spectra, and factoring them into the form that the fits take.

Non-stationary sound:
    onsets.py: How likely each time-frequency bin is to hold direct sound.
    sketch.py: A whole recording's STFT, thinned out to fit in bounded memory.
    bins.py: Picking the bins that a mixture of sources is fitted to.

What a recording contains:
    choice.py: Which tones and bands to analyse. It draws on tones.py and steadiness.py.
    tones.py: The tones, and which of them are electrical.
    steadiness.py: Whether the sound is stationary or not.
    loudness.py: Where the sound begins and ends.
    channels.py: Which channels are faulty.
    responses.py: Whether the signals are impulse responses.
    calibrator.py: A calibrator's tone in each channel.
"""
