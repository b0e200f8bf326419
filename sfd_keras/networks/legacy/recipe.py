"""How the earlier families are trained. A checkpoint's name hashes these numbers, so they stay."""

import functools
from dataclasses import replace

from sfd_keras.networks.family import SnapshotFamily
from sfd_keras.networks.legacy import complex_family, one_and_rest
from sfd_keras.networks.paper.recipe import PAPER
from sfd_keras.networks.steered.model import Widths, build_localizer
from sfd_keras.networks.steered.recipe import STEERED
from sfd_keras.store.stage import Stage

#: Up to release 3, the complex separator came with the paper's localizer.
FIRST_COMPLEX = replace(PAPER, name="complex", separator=complex_family.build_separator)
#: The family of ``--layers complex``, which is trained by the short recipe of the paper's layers.
COMPLEX = replace(
    FIRST_COMPLEX, localizer=complex_family.build_localizer, has_papers_localizer=False, design=2
)
#: Release 4's steered localizer was four times as large.
_WIDE_LOCALIZER = Widths(filters=(24,), units=64, state=16, looks=4)
#: What ``--layers steered`` meant in release 4.
WIDE_STEERED = replace(
    STEERED, localizer=functools.partial(build_localizer, widths=_WIDE_LOCALIZER), design=2
)
#: What ``--layers steered`` meant in release 3.
ONE_AND_REST = SnapshotFamily(
    name="steered",
    separator=one_and_rest.build_separator,
    localizer=one_and_rest.build_localizer,
    objective=one_and_rest.look_objective,
    recipe={
        "localizer": [
            Stage(
                "localizer",
                part=None,
                samples=120_000,
                loss="log",
                learning_rate=4e-3,
                snr_db=(5.0, 45.0),
                batch=128,
            )
        ],
        "network": [
            Stage(
                "separator",
                part="separator",
                samples=600_000,
                loss="log",
                learning_rate=3e-3,
                snr_db=(15.0, 45.0),
                batch=128,
            )
        ],
    },
    gradient_clip=STEERED.gradient_clip,
    is_steered=True,
)
