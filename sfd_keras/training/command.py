"""The command line that trains a model again, for its card."""

from sfd_keras.acoustics.arrays import paper_array, same_array
from sfd_keras.acoustics.regions import Ball, Region, same_region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.store.catalogue import Model
from sfd_keras.training.job import Job


def _as_option(region: Region) -> str:
    """Return a region as ``--region`` takes it."""
    if isinstance(region, Ball):
        return "ball:" + ",".join(f"{each:.10g}" for each in (*region.centre, region.radius))
    return ",".join(f"{low:.10g}:{high:.10g}" for low, high in region.bounds.T)


def _scenes_option(job: Job) -> str:
    """Return the option that says which scenes a job has."""
    if job.data is not None:
        return f"--data {job.files.get('--data', job.data.name)}"
    low, high = job.setup.band
    return f"--band {low:g}:{high:g}" if job.setup.is_band else f"--freq {high:g}"


def command_of(job: Job, array_file: str, donor: Model | None = None) -> str:
    """Return the command that makes a job's model in an empty folder.

    Args:
        job: What was trained.
        array_file: This stands for an array that was given as numbers.
        donor: The model that it started from. That one's command then comes first.
    """
    setup = job.setup
    wanted = job.imperfections
    has_own_setting = job.table is not None or job.data is not None
    needs_array = not (has_own_setting or same_array(paper_array(), setup.microphones))
    usual_region = TrainingSetup.create(setup.frequency, setup.microphones).region
    usual_speed = setup.propagation.own_speed_of_sound or SPEED_OF_SOUND
    usual_count = 2 if job.data is None else job.data.common_count

    # Each option has its value, and the one that it has by default.
    options = {
        "--sources": (job.sources or "auto", usual_count or "auto"),
        "--method": (job.kind, "network"),
        "--preset": (job.preset, "standard"),
        "--layers": (job.layers, job.usual_layers),
        "--background": (job.background, "white"),
        "--effort": (f"{job.effort:g}", "1"),
        "--seed": (job.seed, 0),
        "--mics": (job.files.get("--mics", array_file if needs_array else None), None),
        "--transfer": (job.files.get("--transfer"), None),
        "--speed-of-sound": (f"{setup.speed_of_sound:.10g}", f"{usual_speed:.10g}"),
        "--directivity": (wanted.order, 0),
        "--gain-error": (wanted.gain_db, 0),
        "--phase-error": (wanted.phase_deg, 0),
        "--position-error": (wanted.position_m, 0),
    }
    words = ["sfd train", _scenes_option(job)]
    words += [f"{flag} {value}" for flag, (value, usual) in options.items() if value != usual]
    if job.table or not same_region(usual_region, setup.region):
        words.append(f"--region {_as_option(setup.region)}")
    if job.warm_start:
        words.append("--warm-start")
    earlier = donor.card.training.get("command") if donor else None
    return " && ".join(filter(None, [earlier, " ".join(words)]))
