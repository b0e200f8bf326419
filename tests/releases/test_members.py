"""The public classes keep every method and attribute that a release gave them."""

import json
from pathlib import Path

import numpy as np
import pytest

import sfd_keras as sfd
from releases.members import of_public_classes
from support import PLACES, SPHERE, green


@pytest.mark.parametrize("release", ["release1", "release2", "release3", "release4"])
def test_members_and_their_arguments_stay(release):
    then = json.loads((Path(__file__).with_name(release) / "members.json").read_text())
    now = of_public_classes()
    for kind, members in then.items():
        for name, arguments in members.items():
            today = now[kind][name]
            if arguments is None:
                assert today is None, (kind, name)
            elif "options" not in arguments:  # that took whatever it was given
                assert today[: len(arguments)] == arguments, (kind, name)


def test_waves_and_slopes_are_the_field_and_its_gradient():
    still_air, k = sfd.UniformFlow((0, 0, 0)), np.array([2 * np.pi * 500 / 343])
    waves, slopes = still_air.waves_and_slopes(PLACES, SPHERE, k)
    np.testing.assert_allclose(waves[0], green(PLACES), rtol=1e-9)
    np.testing.assert_array_equal(still_air.waves(PLACES, SPHERE, k), waves)
    for axis, step in enumerate(1e-6 * np.eye(3)):
        rise = green(PLACES + step) - green(PLACES - step)
        np.testing.assert_allclose(slopes[0, :, axis], rise / 2e-6, atol=1e-6)
