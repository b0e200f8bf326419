"""Where a training runs: on one device, on all local GPUs, or on the cluster in ``TF_CONFIG``.

A *replica* is one device's copy of the network. A *worker* is one process of a cluster, and the
*chief* is the one worker that writes files and reports. Without a cluster, this process is the
chief.

Every worker runs the same command with its own ``index`` in ``TF_CONFIG``, and all share one folder
for the models. If a worker dies, they are all started again, and the job resumes. TensorFlow's
cluster traffic is not authenticated, so it belongs on a private network.
"""

import contextlib
import functools
import json
import os
from collections.abc import Iterator

from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import tf


def _cluster_size() -> int:
    """Return how many workers ``TF_CONFIG`` names, which is 0 if it is not set.

    It is checked here, because TensorFlow waits for ever on some faults and is cryptic on the rest.
    """
    try:
        config = json.loads(os.environ.get("TF_CONFIG") or "{}")
        cluster = config.get("cluster", {})
        if cluster:
            # Only chiefs and workers take part, and this process must have a host and a port.
            task = config["task"]
            unknown_roles = set(cluster) - {"chief", "worker"}
            address = cluster[task["type"]][task["index"]]
            if unknown_roles or ":" not in address:
                raise ValueError
        return sum(len(addresses) for addresses in cluster.values())
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(
            'TF_CONFIG is malformed; unset it, or give {"cluster": {"worker": ["host:port", ...]}, '
            '"task": {"type": "worker", "index": 0}}'
        ) from None


@functools.cache
def default_strategy() -> tf.distribute.Strategy:
    """Return the strategy for the cluster, or else for all local GPUs, or else for one device.

    Call this before any other TensorFlow work, since a cluster cannot be joined later.
    """
    if _cluster_size() > 1:
        return tf.distribute.MultiWorkerMirroredStrategy()
    if len(tf.config.list_logical_devices("GPU")) > 1:
        return tf.distribute.MirroredStrategy()
    return tf.distribute.get_strategy()


def description(strategy: tf.distribute.Strategy) -> str:
    """Return the words that tell a user which of this machine's devices train.

    Args:
        strategy: The strategy in use. The text also gives its number of replicas, if that exceeds
            the number of local devices.
    """
    gpus = tf.config.get_visible_devices("GPU")
    names = [tf.config.experimental.get_device_details(gpu).get("device_name") for gpu in gpus]
    gpu_names = ", ".join(name or "a GPU" for name in names)
    local_devices = gpu_names or "the CPU (no GPU was found)"

    replicas = strategy.num_replicas_in_sync
    if replicas > max(len(gpus), 1):
        return f"{local_devices}, among {replicas} replicas"
    return local_devices


@contextlib.contextmanager
def explaining_failures() -> Iterator[None]:
    """Turn the loss of a worker, or a full device, into an ``InputError`` of one line."""
    errors = tf.errors
    try:
        yield
    except (errors.UnavailableError, errors.AbortedError, errors.DeadlineExceededError):
        raise InputError(
            "a worker of the cluster has gone; run the same command on all of them to resume"
        ) from None
    except errors.ResourceExhaustedError:
        raise InputError("the device is out of memory; free it, or use fewer microphones") from None


def is_chief(strategy: tf.distribute.Strategy) -> bool:
    """Return whether this process is the one that writes files and reports.

    Args:
        strategy: The strategy in use, which has this process's role in the cluster.
    """
    return bool(strategy.extended.should_checkpoint)


def barrier(strategy: tf.distribute.Strategy) -> None:
    """Wait until every worker has called this.

    Args:
        strategy: The strategy that joins the workers.
    """
    if strategy.num_replicas_in_sync > 1:
        # A sum over all replicas has no value until each of them has given its part.
        ones = strategy.run(lambda: tf.ones(()))
        strategy.reduce("SUM", ones, axis=None).numpy()
