"""Checking that the stock TF Serving, which has no XLA and no Python, can load an export.

XLA is TensorFlow's compiler for graphs, which some of Keras's layers ask for.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import SavedModel

#: These operations call back into Python.
_PYTHON_OPERATIONS = ("PyFunc", "PyFuncStateless", "EagerPyFunc")
#: A function with this attribute runs only if XLA compiles it.
_MUST_COMPILE = "_XlaMustCompile"


def _nodes(folder: Path) -> Iterator[Any]:
    """Yield the operations of a SavedModel, with those inside its functions."""
    saved_model = SavedModel.FromString((folder / "saved_model.pb").read_bytes())
    for meta_graph in saved_model.meta_graphs:
        yield from meta_graph.graph_def.node
        for function in meta_graph.graph_def.library.function:
            yield from function.node_def


def check_loadable(folder: Path, name: str) -> None:
    """Refuse the SavedModel in a folder if it calls Python or needs XLA, which the server lacks.

    Such a graph works in Python, so without this check it would first fail on the server.

    Args:
        folder: The folder that holds ``saved_model.pb``.
        name: What the error message calls the model.
    """
    for node in _nodes(folder):
        if node.op in _PYTHON_OPERATIONS:
            raise InputError(
                f"{name} calls Python in {node.name}, and TF Serving has none; write that step "
                "with keras.ops"
            )
        must_compile = _MUST_COMPILE in node.attr and node.attr[_MUST_COMPILE].b
        if must_compile or node.op.startswith("Xla"):
            raise InputError(
                f"{name} needs XLA in {node.name}, and TF Serving runs without it; Keras uses it "
                "for a grouped or channels-first convolution, so give that layer groups=1 and "
                "channels last, and use no jit_compile in a layer"
            )
