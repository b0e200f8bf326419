"""The command line that trains a model again, which the model's JSON description records."""

from typing import Any, NamedTuple

from sfd_keras.acoustics.arrays import paper_array, same_array
from sfd_keras.acoustics.regions import Ball, Region, same_region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.store.catalogue import Model
from sfd_keras.training.job import Job


class _OptionValue(NamedTuple):
    """The value of one option of ``sfd train``. The option is left out if it is the default."""

    given: Any  #: The value that the job has.
    default: Any  #: The value that it would have without the option.


def _region_text(region: Region) -> str:
    """Return a region as ``--region`` takes it."""
    if isinstance(region, Ball):
        numbers = (*region.centre, region.radius)
        return "ball:" + ",".join(f"{number:.10g}" for number in numbers)
    return ",".join(f"{low:.10g}:{high:.10g}" for low, high in region.bounds.T)


def _scenes_option(job: Job) -> str:
    """Return the option that says which scenes a job has: a data set, a band or a frequency."""
    if job.data is not None:
        data_file = job.files.get("--data", job.data.name)
        return f"--data {data_file}"
    low, high = job.setup.band
    if job.setup.is_band:
        return f"--band {low:g}:{high:g}"
    return f"--freq {high:g}"


def _option_values(job: Job, array_file: str) -> dict[str, _OptionValue]:
    """Return the values of a job's other options by their flags, but for the region."""
    setup = job.setup
    imperfections = job.imperfections

    # A table of transfer functions or a data set brings its own array, and the paper's array is the
    # default.
    brings_array = job.table is not None or job.data is not None
    needs_array_file = not (brings_array or same_array(paper_array(), setup.microphones))
    microphones_file = job.files.get("--mics", array_file if needs_array_file else None)

    default_speed = setup.propagation.own_speed_of_sound or SPEED_OF_SOUND
    default_count = 2 if job.data is None else job.data.common_count
    return {
        "--sources": _OptionValue(job.sources or "auto", default_count or "auto"),
        "--method": _OptionValue(job.kind, "network"),
        "--preset": _OptionValue(job.preset, "standard"),
        "--layers": _OptionValue(job.layers, job.usual_layers),
        "--background": _OptionValue(job.background, "white"),
        "--effort": _OptionValue(f"{job.effort:g}", "1"),
        "--seed": _OptionValue(job.seed, 0),
        "--mics": _OptionValue(microphones_file, None),
        "--transfer": _OptionValue(job.files.get("--transfer"), None),
        "--speed-of-sound": _OptionValue(f"{setup.speed_of_sound:.10g}", f"{default_speed:.10g}"),
        "--directivity": _OptionValue(imperfections.order, 0),
        "--gain-error": _OptionValue(imperfections.gain_db, 0),
        "--phase-error": _OptionValue(imperfections.phase_deg, 0),
        "--position-error": _OptionValue(imperfections.position_m, 0),
    }


def command_of(job: Job, array_file: str, donor: Model | None = None) -> str:
    """Return the shell command that makes a job's model in an empty folder.

    Args:
        job: The job that was trained.
        array_file: The file name, quoted for the shell, that stands for an array which was given
            as numbers.
        donor: The model that a warm start began with. The donor's own command then comes first.
    """
    setup = job.setup
    words = ["sfd train", _scenes_option(job)]
    for flag, value in _option_values(job, array_file).items():
        if value.given != value.default:
            words.append(f"{flag} {value.given}")

    # The region is left out only if it is the array's usual one, and the job has no table.
    usual_region = TrainingSetup.create(setup.frequency, setup.microphones).region
    if job.table or not same_region(usual_region, setup.region):
        words.append(f"--region {_region_text(setup.region)}")
    if job.warm_start:
        words.append("--warm-start")
    command = " ".join(words)

    donor_command = donor.card.training.get("command") if donor else None
    if donor_command:
        return f"{donor_command} && {command}"
    return command
