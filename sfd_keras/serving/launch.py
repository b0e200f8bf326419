"""Starting the real TF Serving on an export folder: its binary, or else its Docker image."""

import contextlib
import json
import shlex
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from sfd_keras.common.errors import InputError
from sfd_keras.serving import layout, rest

BINARY = "tensorflow_model_server"
_GRACE_SECONDS = 15


@dataclass(frozen=True)
class Server:
    """A server whose models are all loaded."""

    url: str
    names: list[str]
    curl_line: str
    is_public: bool  #: the binary has no way to listen on loopback alone
    process: subprocess.Popen
    log: Path

    def wait(self) -> None:
        """Block until the server ends."""
        if self.process.wait():
            raise _stopped(self.process, self.log)


def _last_line(log: Path) -> str:
    lines = log.read_text(errors="replace").strip().splitlines()
    errors = [line for line in lines if "error" in line.lower() or "fail" in line.lower()]
    return (errors or lines or ["it logged nothing"])[-1][-300:]


def _stopped(process: subprocess.Popen, log: Path) -> InputError:
    return InputError(
        f"TF Serving stopped with status {process.returncode} ({_last_line(log)}); "
        "mend that, or export again"
    )


def _check_free(port: int, option: str) -> None:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError as error:
            raise InputError(f"cannot use port {port}: {error.strerror}; give {option}") from None


def _binary_command(folder: Path, scratch: Path, port: int, grpc_port: int) -> list[str]:
    """The binary needs the models' real paths, so it reads a copy of their list."""
    config = scratch / layout.MODELS_CONFIG
    real = json.dumps(f"{folder.as_posix()}/", ensure_ascii=False)[:-1]
    config.write_text(layout.read_config(folder).replace(f'"{layout.MOUNT}/', real), "utf-8")
    flags = layout.server_flags(config)
    return [BINARY, f"--rest_api_port={port}", f"--port={grpc_port}", *flags]


def _docker_command(folder: Path, port: int, grpc_port: int) -> list[str]:
    how = (
        f"put {BINARY} on PATH (tensorflow.org/tfx/serving/setup), or install and start Docker, "
        f"which runs {layout.IMAGE}"
    )
    if not shutil.which("docker"):
        raise InputError(f"TF Serving is not installed; {how}")
    try:
        subprocess.run(["docker", "info"], capture_output=True, timeout=30, check=True)
    except (OSError, subprocess.SubprocessError):
        raise InputError(
            f"TF Serving is not installed, and Docker does not answer; {how}"
        ) from None
    return [
        *("docker", "run", "--rm", "--init"),  # with an init, the container ends on our signal
        *("-p", f"127.0.0.1:{port}:8501", "-p", f"127.0.0.1:{grpc_port}:8500"),
        *("-v", f"{folder}:{layout.MOUNT}:ro", layout.IMAGE, *layout.CONTAINER_FLAGS),
    ]


def _await_models(urls: list[str], process: subprocess.Popen, log: Path, timeout: float) -> None:
    deadline = time.monotonic() + timeout
    while process.poll() is None:
        try:
            if all(rest.ready_version(url, 2) is not None for url in urls):
                return
        except rest.NotLoaded:
            raise
        except InputError:
            pass
        if time.monotonic() > deadline:
            raise InputError(
                f"TF Serving was not ready after {timeout:g} s ({_last_line(log)}); raise --timeout"
            )
        time.sleep(0.2)
    raise _stopped(process, log)


def _listed(folder: Path) -> dict[str, Path]:
    """Each configured model's folder. One that is gone would keep the server's ports shut."""
    models = {}
    for name, base in layout.configured_paths(layout.read_config(folder)).items():
        own = base.removeprefix(f"{layout.MOUNT}/")
        models[name] = path = folder / own
        newest = path / str(max(layout.versions(path), default=1))
        if "://" not in base and not any(newest.glob("saved_model.pb*")):
            raise InputError(
                f"{folder / layout.MODELS_CONFIG} lists {name}, but there is no model in {newest}; "
                "export it again, or remove that entry or folder"
            )
    if not models:
        raise InputError(f"{folder} holds no exported model; run 'sfd export {folder}'")
    return models


@contextlib.contextmanager
def running_server(
    folder: Path, port: int, grpc_port: int, timeout: float, flags: Sequence[str] = ()
) -> Iterator[Server]:
    """Start a server, wait up to ``timeout`` seconds for its models, and stop it afterwards.

    ``flags`` are passed on to it.
    """
    models = _listed(folder)
    names = list(models)
    if port == grpc_port:
        raise InputError("--port and --grpc-port are the same; give two ports")
    _check_free(port, "another --port")
    _check_free(grpc_port, "another --grpc-port")
    folder, url, native = folder.resolve(), f"http://127.0.0.1:{port}", bool(shutil.which(BINARY))
    urls = [f"{url}/v1/models/{name}" for name in names]
    first = models[names[0]].resolve()
    newest = first / str(max(layout.versions(first), default=1))
    request = f"@{newest / layout.EXTRAS / layout.EXAMPLE_REQUEST}"
    curl_line = shlex.join(["curl", "-d", request, f"{urls[0]}:predict"])
    with tempfile.TemporaryDirectory() as scratch, (log := Path(scratch, "log")).open("wb") as sink:
        if native:
            command = _binary_command(folder, Path(scratch), port, grpc_port)
        else:
            command = _docker_command(folder, port, grpc_port)
        # A path is the container's or this machine's, whichever the server sees.
        mount, here = f"={layout.MOUNT}/", f"={folder}/"
        command += [flag.replace(*((mount, here) if native else (here, mount))) for flag in flags]
        try:
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=sink, stderr=sink)
        except OSError as error:
            raise InputError(
                f"cannot run {command[0]}: {error.strerror}; install it again"
            ) from None
        try:
            _await_models(urls, process, log, timeout)
            yield Server(url, names, curl_line, native, process, log)
        except InputError as error:  # the server knows only its copy of the list
            own = str(error).replace(
                str(Path(scratch, layout.MODELS_CONFIG)), str(folder / layout.MODELS_CONFIG)
            )
            raise InputError(own) from None
        finally:
            process.terminate()
            try:
                process.wait(_GRACE_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()
