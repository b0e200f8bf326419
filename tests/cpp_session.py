"""Runs a SavedModel as TF Serving does: in TensorFlow's C++ loader and session, with XLA off.

``run`` starts this file as a process that never imports TensorFlow's Python runtime. That catches
variables missing from the export, hidden XLA and Python ops, which all pass in Python. The process
stays, with the exports that it loaded last, because a signature's first call takes seconds.
"""

import atexit
import ctypes as c
import functools
import importlib.util
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

DTYPES = {1: np.float32, 2: np.float64, 3: np.int32, 10: np.bool_}


@functools.cache
def _log():
    """The file that takes the process's stderr, which would otherwise mix with a test's own."""
    return tempfile.TemporaryFile()


def _last_words(process):
    code = process.wait()
    _log().seek(0)
    return f"the session's process ended with {code}: {_log().read()[-2000:].decode('latin-1')}"


@functools.cache
def _process():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": _log()}
    process = subprocess.Popen([sys.executable, __file__], **pipes)
    atexit.register(process.communicate)
    return process


def _config_without_optimiser():
    from tensorflow.core.protobuf.config_pb2 import ConfigProto

    config = ConfigProto()
    config.graph_options.rewrite_options.disable_meta_optimizer = True
    return config.SerializeToString()


def run(folder, calls, repeats=1, is_optimised=True):
    """Each (signature, inputs) call's outputs by name, and the median seconds that it took.

    The server optimises each signature's graph first, which takes seconds. Leave that out only for
    a kind of export that another test runs optimised.
    """
    from tensorflow.core.protobuf.saved_model_pb2 import SavedModel

    file = Path(folder).resolve() / "saved_model.pb"
    graph = SavedModel.FromString(file.read_bytes()).meta_graphs[0]
    jobs = []
    for name, inputs in calls:
        signature = graph.signature_def[name]
        feeds = {signature.inputs[key].name: value for key, value in inputs.items()}
        jobs.append((feeds, {key: info.name for key, info in signature.outputs.items()}))
    config = b"" if is_optimised else _config_without_optimiser()
    export = (str(file.parent), file.stat().st_mtime_ns, config)

    if _process().poll() is not None:
        _process.cache_clear()
    process = _process()
    pickle.dump((export, jobs, repeats), process.stdin)
    process.stdin.flush()
    assert process.stdout.peek(), _last_words(process)
    answers, error = pickle.load(process.stdout)
    assert error is None, error
    return answers


class Output(c.Structure):
    _fields_ = (("operation", c.c_void_p), ("index", c.c_int))


class Session:
    def __init__(self, folder, config):
        home = Path(importlib.util.find_spec("tensorflow").origin).parent
        c.CDLL(str(home / "libtensorflow_framework.so.2"), c.RTLD_GLOBAL)
        self.library = c.CDLL(str(home / "libtensorflow_cc.so.2"), c.RTLD_GLOBAL)
        self.call("_ZN10tensorflow21DisableXlaCompilationEv")
        self.status, self.graph = self.call("TF_NewStatus"), self.call("TF_NewGraph")
        options, tags = self.call("TF_NewSessionOptions"), (c.c_char_p * 1)(b"serve")
        self.call("TF_SetConfig", options, config, c.c_size_t(len(config)), self.status)
        arguments = (options, None, folder.encode(), tags, 1, self.graph, None, self.status)
        self.session = self.call("TF_LoadSessionFromSavedModel", *arguments)
        self.check()

    def __del__(self):
        if getattr(self, "session", None):
            self.call("TF_CloseSession", self.session, self.status)
            self.call("TF_DeleteSession", self.session, self.status)
            self.call("TF_DeleteGraph", self.graph)

    def call(self, name, *arguments, returns=c.c_void_p):
        function = getattr(self.library, name)
        function.restype = returns
        value = function(*arguments)
        return c.c_void_p(value) if returns is c.c_void_p else value

    def check(self):
        if self.call("TF_GetCode", self.status, returns=c.c_int):
            raise RuntimeError(self.call("TF_Message", self.status, returns=c.c_char_p).decode())

    def ends(self, names):
        parts = [name.split(":") for name in names]
        found = [
            (self.call("TF_GraphOperationByName", self.graph, op.encode()), int(i))
            for op, i in parts
        ]
        return (Output * len(found))(*found)

    def strings(self, values):
        """Each element of a string tensor is a TF_TString of 24 bytes."""
        shape = (c.c_int64 * 1)(len(values))
        tensor = self.call("TF_AllocateTensor", 7, shape, 1, c.c_size_t(24 * len(values)))
        first = self.call("TF_TensorData", tensor).value
        for index, each in enumerate(values):
            element = c.c_void_p(first + 24 * index)
            self.call("TF_StringInit", element)
            self.call("TF_StringCopy", element, each, c.c_size_t(len(each)))
        return tensor

    def tensor(self, values):
        if isinstance(values, list) and any(isinstance(each, bytes) for each in values):
            return self.strings(values)
        values = np.ascontiguousarray(values, np.float32)
        shape = (c.c_int64 * values.ndim)(*values.shape)
        tensor = self.call("TF_AllocateTensor", 1, shape, values.ndim, c.c_size_t(values.nbytes))
        c.memmove(self.call("TF_TensorData", tensor), values.ctypes.data, values.nbytes)
        return tensor

    def array(self, tensor):
        rank = self.call("TF_NumDims", tensor, returns=c.c_int)
        shape = [self.call("TF_Dim", tensor, axis, returns=c.c_int64) for axis in range(rank)]
        size = self.call("TF_TensorByteSize", tensor, returns=c.c_size_t)
        dtype = DTYPES[self.call("TF_TensorType", tensor, returns=c.c_int)]
        raw = c.string_at(self.call("TF_TensorData", tensor), size)
        self.call("TF_DeleteTensor", tensor)
        return np.frombuffer(raw, dtype).reshape(shape)

    def run(self, feeds, fetches):
        given = (c.c_void_p * len(feeds))(*map(self.tensor, feeds.values()))
        taken = (c.c_void_p * len(fetches))()
        wiring = (
            self.ends(feeds),
            given,
            len(feeds),
            self.ends(fetches.values()),
            taken,
            len(fetches),
        )
        began = time.perf_counter()
        self.call("TF_SessionRun", self.session, None, *wiring, None, 0, None, self.status)
        seconds = time.perf_counter() - began
        self.check()
        return {
            key: self.array(c.c_void_p(t)) for key, t in zip(fetches, taken, strict=True)
        }, seconds


@functools.lru_cache(maxsize=3)
def _session_of(folder, _written_at, config):
    return Session(folder, config)


def _answers_to(export, jobs, repeats):
    session = _session_of(*export)
    answers = []
    for job in jobs:
        outputs, seconds = zip(*(session.run(*job) for _ in range(repeats)), strict=True)
        answers.append((outputs[0], float(np.median(seconds))))
    return answers


if __name__ == "__main__":
    while sys.stdin.buffer.peek():
        request = pickle.load(sys.stdin.buffer)
        try:
            reply = _answers_to(*request), None
        except RuntimeError as error:
            reply = None, str(error)
        assert "tensorflow" not in sys.modules
        pickle.dump(reply, sys.stdout.buffer)
        sys.stdout.buffer.flush()
