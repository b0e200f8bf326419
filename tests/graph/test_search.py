import numpy as np
import pytest

import sfd_keras as sfd
from sfd_keras.acoustics.array_model import array_model_of
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.regions import Box
from sfd_keras.graph.errors import position_std
from sfd_keras.graph.fit import Batch
from sfd_keras.graph.runtime import tf
from sfd_keras.graph.scan import FixedScan
from sfd_keras.graph.search import GraphSearch
from support import ball, gaussian, miss, noisy, pressure, ring, spiral


@pytest.mark.parametrize(
    ("microphones", "region", "count"),
    [
        (spiral(), Box((-1, -1, 1), (1, 1, 1)), 2),
        (ball(24, 0.1), None, 2),
        (ring(9, 0.09), None, 1),
    ],
    ids=["flat box", "around a ball", "above a ring"],
)
def test_the_graph_finds_the_librarys_fit_and_error_bars(microphones, region, count):
    site, k = array_model_of(array_of(microphones), region), 2 * np.pi * 1800 / 343
    places = site.sample(np.random.default_rng(1), (10, count))
    observed = noisy(pressure(places, gaussian((10, count)), microphones, 1800), 35)
    own = sfd.decompose(observed, microphones, 1800, count, region, background="white")
    data = observed / np.linalg.norm(observed, axis=1, keepdims=True)
    batch = Batch(tf.constant(data[:, None]), tf.fill([10], np.float64(k)))
    found = GraphSearch(site, count, FixedScan(site, k)).find(batch)
    same = np.array([miss(*pair) < 0.01 for pair in zip(found, own.positions, strict=True)])
    assert same.sum() >= 9
    std = position_std(site, tf.constant(own.positions), batch, tf.ones((), tf.float64))
    np.testing.assert_allclose(std, own.position_std, rtol=0.02, atol=1e-9)
