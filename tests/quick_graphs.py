"""Settings under which TensorFlow builds its graphs sooner, and gives the same answers.

A test runs a graph only a few times, so building it is most of the work.
"""

#: XLA keeps its own rewrites, which are what differs from eager execution. Only LLVM's polishing of
#: the machine code is left out.
XLA_FLAGS = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"


def build_graphs_quickly():
    """Leave out the graph optimiser, and the records of where in Python each operation was made."""
    from tensorflow.python.util import tf_stack

    from sfd_keras.graph.runtime import keras, tf

    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})
    tf.debugging.disable_traceback_filtering()
    keras.config.disable_traceback_filtering()
    one_stack = tf_stack.extract_stack()
    tf_stack.extract_stack = lambda *_, **__: one_stack
