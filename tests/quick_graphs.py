"""Settings under which TensorFlow builds its graphs sooner, and gives the same answers.

A test runs a graph only a few times, so building it is most of the work. The C++ session of
the exports, the cluster's workers and the commands in processes of their own run as a user's do.
"""

#: XLA keeps its own rewrites, which are what differs from eager execution. Only LLVM's polishing of
#: the machine code is left out.
XLA_FLAGS = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"


def build_graphs_quickly():
    """Leave out the graph optimiser, and the wrappers that shorten each operation's traceback."""
    from sfd_keras.graph.runtime import keras, tf

    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})
    tf.debugging.disable_traceback_filtering()
    keras.config.disable_traceback_filtering()
