"""The analysis of a whole recording, or of impulse responses, in five steps.

1. Propose. Simple searches suggest eight places, which are usually more than there are sources.
2. Separate. The networks give each place a mask over time and frequency, and a presence.
3. Localize. The networks correct each place, and give it an error bar.
4. Refine. Least squares and times of arrival improve on the networks where their models hold.
5. Measure. A fit of the cross-spectra gives levels and spectra, and the masks give the turns.

The first three steps are in ``sfd_keras.cues``, which an exported model shares. This package opens
the samples for them, refines what they find, and makes a result of it. Start reading at
``decompose.py``, and go on to ``analysis.py``.

Terms:

- A *take* is one recording, or one set of impulse responses.
- A *site* is the array with its search region and its propagation, as an ``ArrayModel``.
- A *place* is a candidate position for a source.
- The networks' *findings* have one row for each place that they judged.
- A place's *presence* is how likely it is to be a source, from 0 to 1. Over 0.5 it counts as one.
- A source's *own bins* are the time-frequency bins that its mask most surely gives to it.
- A *steady* source, such as a fan, sounds throughout. Others, such as talkers, sound in *turns*.
- An array is *spread* if it is over 40 wavelengths wide, so that a survey of its microphones'
  positions cannot be trusted to keep the phases right. Phases *hold* where a point source predicts
  the phase differences between the microphones.
- The *follower* is the quick tracker in ``sfd_keras.tracking``, which needs no networks.

Files, in the order of the steps:

- ``takes.py`` opens the samples, ``channels.py`` leaves out faulty channels, and ``sites.py``
  chooses what the user did not state of the site.
- ``arrivals.py`` correlates spread microphones, which proposes places and later refines them.
- ``running.py`` loads the networks, ``hearing.py`` runs a take through them, and ``own_bins.py``
  keeps each place's own bins meanwhile. ``sources.py`` defines the source that later steps pass on.
- ``witnesses.py`` has the rules that give a doubted place more presence.
- ``refining.py`` fits each source to its own bins, ``walkers.py`` joins the sources along a moving
  track, and ``floors.py`` looks for a reflecting floor.
- ``joint_fit.py`` fits all sources together where any is steady, and ``radiators.py`` makes points,
  multipoles and clouds of that fit. ``background.py`` allows for a background recorded alone.
- ``measuring.py``, ``third_octaves.py`` and ``turns.py`` give levels, bands and turns.
  ``results.py`` lists the sources with them, and ``doubts.py`` words the warnings.
- ``direct_sounds.py`` and ``responses.py`` refine and measure the sources of impulse responses.
- ``judging.py`` gives the networks' verdict on a track for ``track`` and ``live``, and
  ``following.py`` is ``track --method network``.
"""
