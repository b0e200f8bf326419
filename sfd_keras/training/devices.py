"""Where training runs: one device, all local GPUs, or the cluster that ``TF_CONFIG`` names."""

import contextlib
import functools
import json
import os
from collections.abc import Iterator

from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import tf


def _cluster_size() -> int:
    """Checked here because TensorFlow waits for ever on some faults and is cryptic on the rest."""
    try:
        config = json.loads(os.environ.get("TF_CONFIG") or "{}")
        cluster = config.get("cluster", {})
        if cluster:
            task = config["task"]
            if (
                set(cluster) - {"chief", "worker"}
                or ":" not in cluster[task["type"]][task["index"]]
            ):
                raise ValueError
        return sum(map(len, cluster.values()))
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(
            'TF_CONFIG is malformed; unset it, or give {"cluster": {"worker": ["host:port", ...]}, '
            '"task": {"type": "worker", "index": 0}}'
        ) from None


@functools.cache
def default_strategy() -> tf.distribute.Strategy:
    """Call this before any other TensorFlow work: a cluster cannot be joined later."""
    if _cluster_size() > 1:
        return tf.distribute.MultiWorkerMirroredStrategy()
    if len(tf.config.list_logical_devices("GPU")) > 1:
        return tf.distribute.MirroredStrategy()
    return tf.distribute.get_strategy()


def described(strategy: tf.distribute.Strategy) -> str:
    """The devices that train, for people."""
    gpus = tf.config.get_visible_devices("GPU")
    names = [tf.config.experimental.get_device_details(gpu).get("device_name") for gpu in gpus]
    here = ", ".join(name or "a GPU" for name in names) or "the CPU (no GPU was found)"
    replicas = strategy.num_replicas_in_sync
    return here + (f", among {replicas} replicas" if replicas > max(len(gpus), 1) else "")


@contextlib.contextmanager
def explaining_failures() -> Iterator[None]:
    """Turn the loss of a worker, or a full device, into one line."""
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
    """Whether this process is the one that writes."""
    return bool(strategy.extended.should_checkpoint)


def barrier(strategy: tf.distribute.Strategy) -> None:
    """Return once every worker has called this."""
    if strategy.num_replicas_in_sync > 1:
        strategy.reduce("SUM", strategy.run(lambda: tf.ones(())), axis=None).numpy()
