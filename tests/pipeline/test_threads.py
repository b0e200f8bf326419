"""Small matrices are decomposed on one thread. More would stall on a machine that is busy."""

import numpy as np
import pytest
import soundfile
from threadpoolctl import ThreadpoolController, threadpool_limits

import sfd_keras as sfd
from recordings import RATE, at, babble, free_field, hiss
from support import SPHERE, noisy, pressure, ring


@pytest.fixture
def thread_counts(monkeypatch):
    """Collect how many threads NumPy's BLAS has at each eigendecomposition, where it may have 2."""
    (blas,) = [each for each in ThreadpoolController().lib_controllers if "numpy" in each.filepath]
    counts = set()
    eigh = np.linalg.eigh

    def watched(*arguments):
        counts.add(blas.num_threads)
        return eigh(*arguments)

    monkeypatch.setattr(np.linalg, "eigh", watched)
    with threadpool_limits(2, "blas"):
        yield counts
        assert blas.num_threads == 2


def test_a_snapshot_and_its_whole_field_take_one_thread(thread_counts):
    result = sfd.decompose(noisy(pressure(), 20), SPHERE, 500)
    assert result.held_out_db > 10
    result.field(0.5 * SPHERE, reverberation=True)
    assert thread_counts == {1}


def test_a_recording_takes_one_thread_from_its_file_to_its_rendering(thread_counts):
    microphones = ring(6, 0.05)
    signals = hiss(free_field(at([40]), microphones, babble(1))[0], 30)
    soundfile.write("take.wav", signals, RATE, "FLOAT")
    take = sfd.read_recording("take.wav", microphones)
    sfd.render(take, "there.wav", at=[[0, 0, 0]], reverberation=True)
    sfd.track(take)
    assert thread_counts == {1}
