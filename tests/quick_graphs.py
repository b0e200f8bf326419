"""Settings under which TensorFlow builds its graphs sooner, and gives the same answers.

A test runs a graph only a few times, so building it is most of the work. Some tests keep a user's
settings, so that those are tried too: the cluster's workers, the commands in processes of their
own, and each kind of export at least once in the C++ session.
"""

import functools

#: XLA keeps its own rewrites, which are what differs from eager execution. Only LLVM's polishing of
#: the machine code is left out.
XLA_FLAGS = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"


def build_graphs_quickly():
    """Leave out the graph optimiser, and the work that only improves TensorFlow's tracebacks."""
    from sfd_keras.graph.runtime import keras, tf

    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})
    tf.debugging.disable_traceback_filtering()
    keras.config.disable_traceback_filtering()

    # Each operation would keep the Python stack that made it, which comes to gigabytes in a run.
    # TensorFlow has no public switch for that. Take this out to see where a failing node was made.
    from tensorflow.python.framework import ops

    ops._create_c_op = functools.partial(ops._create_c_op, extract_traceback=False)
