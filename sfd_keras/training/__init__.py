"""``sfd train``: from the options to a stored model, on any devices and through interruptions.

A *job* is one model to train, and it has one or more *stages*, in each of which one optimiser
minimises one loss. A *family* is one design of the networks. A checkpoint is written about every
20 s, so that after Ctrl-C or a kill the same command resumes. A job whose model is already in the
folder is skipped, and no model is ever replaced.

Start reading at ``campaign.py``, which orders the jobs, and ``run.py``, which trains one. What is
trained, and how, is each family's own matter: see ``networks/families.py``.

The networks for snapshots, which are the complex pressures at one frequency:
    job.py: One model to train, with its family and its stages.
    campaign.py: Training a list of jobs.
    run.py: Training one job, and storing its model.
    lineage.py: Which stored models a job has made, builds on, or starts from.
    command.py: The command line that trains a model again.

The networks for recordings:
    audio_job.py: What is trained, and for how long.
    audio_run.py: Training it, and storing its model.

What both share:
    course.py: Running a model's stages, with their checkpoints.
    loop.py: The steps of one stage.
    checkpoint.py: The file from which a training resumes.
    devices.py: The CPU, the GPUs or the cluster that trains.
    report.py: The progress bar and the logs.
"""
