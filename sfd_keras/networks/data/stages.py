"""The conditions of a training's scenes, from the options that a user gives."""

from dataclasses import astuple, replace

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common.errors import InputError
from sfd_keras.simulation.imperfections import NO_IMPERFECTIONS, Imperfections
from sfd_keras.store.stage import DIRECT_TO_REVERBERANT_DB, Stage

#: The default imperfections for training a model that also estimates the number of sources.
ROUGH_CONDITIONS = Imperfections(gain_db=1.0, phase_deg=5.0, order=1)
#: A drift of 1 °C shifts the phase of a path of 10 m by 0.1 rad at 300 Hz. The resulting change of
#: a room's field is like a diffuse field about 20 dB down. So the scenes of a table of transfer
#: functions get a diffuse field, whose level below the sources is drawn from this range in dB.
DRIFT_DB = (18.0, 45.0)


def check_conditions(setup: TrainingSetup, imperfections: Imperfections) -> None:
    """Refuse imperfections that cannot be rendered in a set-up.

    Args:
        setup: The array and its propagation, which is the free field or a table.
        imperfections: The array's mismatch and the sources' highest order.
    """
    if not setup.propagation.is_default and imperfections.order:
        raise InputError("a table is trained on as monopoles; drop --directivity")
    imperfections.check(setup.site, in_room=False)


def with_conditions(
    stage: Stage,
    setup: TrainingSetup,
    is_open: bool,
    background: str = "white",
    imperfections: Imperfections = NO_IMPERFECTIONS,
) -> Stage:
    """Return a stage of training whose scenes have the conditions that the options ask for.

    Args:
        stage: The stage as its recipe has it.
        setup: The array and its propagation. The scenes of a table get a faint diffuse field.
        is_open: Whether the count is open, so that the number of sources varies between scenes.
        background: "white", or "diffuse" for reverberant scenes.
        imperfections: The array's mismatch and the sources' highest order. With none and an open
            count, the scenes have ``ROUGH_CONDITIONS``.
    """
    if is_open and imperfections == NO_IMPERFECTIONS:
        imperfections = ROUGH_CONDITIONS

    # A diffuse field stands either for reverberation or for the drift of a measured room.
    direct_db = None
    if background == "diffuse":
        direct_db = DIRECT_TO_REVERBERANT_DB
    elif not setup.propagation.is_default:
        direct_db = DRIFT_DB
    return replace(
        stage,
        direct_db=direct_db,
        imperfections=None if imperfections == NO_IMPERFECTIONS else astuple(imperfections),
        open_count=is_open,
    )
