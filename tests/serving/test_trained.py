"""What a user has trained for their own array is exported, whatever its family."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import cpp_session
import sfd_keras as sfd
from sfd_keras.acoustics.units import to_pairs
from sfd_keras.serving import layout
from shared_models import BOX, MICS, TRAININGS
from support import PLACES, assert_refused, green, noisy

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="loads Linux libraries")


def of_family(name):
    """The tests of one family go to one worker, so that none waits for another's training."""
    return pytest.param(name, marks=pytest.mark.xdist_group(name))


@pytest.mark.parametrize("family", [of_family(name) for name in TRAININGS])
def test_a_trained_models_export_answers_as_the_model_does(family, tiny_trained, tiny_exported):
    observed = noisy(green(PLACES[0], MICS, 150), 30)
    models = tiny_trained(family) / "saved_models"
    local = sfd.decompose(observed, MICS, 150, 1, BOX, method="network", models=models)
    (version,) = tiny_exported(family).glob("*/1")
    assert version.parent.name == ("sfd_150hz_auto" if family == "steered" else "sfd_150hz_1src")
    calls = [("network", {"pressure": to_pairs(observed)[None]})]
    ((served, _),) = cpp_session.run(version, calls, is_optimised=False)
    distances = np.linalg.norm(served["positions"][0] - local.positions, axis=1)
    assert distances.min() < 1e-4


@pytest.mark.xdist_group("beams")
def test_a_new_version_appears_whole_or_not_at_all(tiny_trained, tiny_exported, cli, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    folder = shutil.copytree(tiny_exported("beams"), Path("out"))
    models = tiny_trained("beams") / "saved_models"
    command = ["export", folder, "--freq=150", "--sources=1", "--models", models]
    edited = "# mine\n" + layout.read_config(folder)
    (folder / "models.config").write_text(edited)
    with monkeypatch.context() as patch:
        patch.setattr("sfd_keras.serving.export._write_extras", full_disk)
        assert_refused(cli(*command), "No space")
    assert [path.name for path in (folder / "sfd_150hz_1src").iterdir()] == ["1"]
    assert cli(*command).code == 0
    assert layout.versions(folder / "sfd_150hz_1src") == [1, 2]
    assert layout.read_config(folder) == edited
