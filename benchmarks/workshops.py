import numpy as np

from benchmarks.real_world import spiral
from sfd_keras.simulation.scenes import Stream
from sfd_keras.simulation.workshops import Workshop, draw_workshop


def draw(seed: int, stream: Stream = Stream.TEST) -> Workshop:
    """A workshop before a spiral of 16 to 64 microphones, with a radius of 0.3 to 0.5 m."""
    rng = np.random.default_rng([stream, seed, 34])
    count = (16, 24, 32, 48, 64)[seed % 5]
    return draw_workshop(rng, rng.uniform(0.3, 0.5) * spiral(count))
