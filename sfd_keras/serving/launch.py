"""Starting the real TF Serving on an export folder: its binary, or else its Docker image."""

import contextlib
import shlex
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from sfd_keras.common import files
from sfd_keras.common.errors import InputError
from sfd_keras.serving import layout, rest

BINARY = "tensorflow_model_server"
_GRACE_SECONDS, _FOLLOW_SECONDS, _SAY_SECONDS = 15, 0.2, 5.0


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
        f"mend that, or export again. Its log is {log}"
    )


def _check_free(port: int, option: str) -> None:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError as error:
            raise InputError(f"cannot use port {port}: {error.strerror}; give {option}") from None


@contextlib.contextmanager
def _mirrored_config(folder: Path) -> Iterator[Path]:
    """The binary needs the models' real paths, so it polls a copy that follows their list."""
    done, last = threading.Event(), ""

    def refresh(copy: Path) -> None:
        nonlocal last
        if (text := layout.with_real_paths(layout.read_config(folder), folder)) != last:
            files.write_text(copy, text)
            last = text

    def follow(copy: Path) -> None:
        while not done.wait(_FOLLOW_SECONDS):
            with contextlib.suppress(InputError):  # an editor may be replacing the list just now
                refresh(copy)

    with tempfile.TemporaryDirectory() as scratch:
        refresh(copy := Path(scratch, layout.MODELS_CONFIG))
        thread = threading.Thread(target=follow, args=(copy,), daemon=True)
        thread.start()
        try:
            yield copy
        finally:
            done.set()
            thread.join()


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


def _await_models(
    urls: list[str],
    process: subprocess.Popen,
    log: Path,
    timeout: float,
    say: Callable[[str], None],
) -> None:
    began = said_at = time.monotonic()
    deadline = began + timeout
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
        if time.monotonic() > said_at + _SAY_SECONDS:
            # Its ports open only once all are loaded, so the log tells how many are.
            loaded = log.read_text(errors="replace").count("Successfully loaded servable version")
            said_at = time.monotonic()
            done = min(loaded, len(urls))
            say(f"Loaded {done} of {len(urls)} models after {said_at - began:.0f} s")
        time.sleep(0.2)
    raise _stopped(process, log)


def _listed(folder: Path) -> dict[str, Path]:
    """Each configured model's folder. One that is gone would keep the server's ports shut."""
    models = {}
    for name, base in layout.configured_paths(layout.read_config(folder)).items():
        own = base.removeprefix(f"{layout.MOUNT}/")
        models[name] = path = folder / own
        newest = layout.newest(path)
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
    folder: Path,
    port: int,
    grpc_port: int,
    timeout: float,
    flags: Sequence[str] = (),
    say: Callable[[str], None] = lambda _: None,
) -> Iterator[Server]:
    """Start a server, wait up to ``timeout`` seconds for its models, and stop it afterwards.

    ``flags`` are passed on to it. ``say`` gets lines on how far it is. Its log is kept.
    """
    models = _listed(folder)
    names = list(models)
    if port == grpc_port:
        raise InputError("--port and --grpc-port are the same; give two ports")
    _check_free(port, "another --port")
    _check_free(grpc_port, "another --grpc-port")
    folder, url, native = folder.resolve(), f"http://127.0.0.1:{port}", bool(shutil.which(BINARY))
    urls = [f"{url}/v1/models/{name}" for name in names]
    newest = layout.newest(models[names[0]].resolve())
    request = f"@{newest / layout.EXTRAS / layout.EXAMPLE_REQUEST}"
    curl_line = shlex.join(["curl", "-d", request, f"{urls[0]}:predict"])
    with contextlib.ExitStack() as stack:
        config = stack.enter_context(_mirrored_config(folder))
        if native:
            command = [
                BINARY,
                f"--rest_api_port={port}",
                f"--port={grpc_port}",
                *layout.server_flags(config),
            ]
        else:
            command = _docker_command(folder, port, grpc_port)
        sink = stack.enter_context(
            tempfile.NamedTemporaryFile(prefix="sfd-serve-", suffix=".log", delete=False)
        )
        log = Path(sink.name)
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
            _await_models(urls, process, log, timeout, say)
            yield Server(url, names, curl_line, native, process, log)
        except InputError as error:  # the server knows only its copy of the list
            own = str(error).replace(str(config), str(folder / layout.MODELS_CONFIG))
            raise InputError(own) from None
        finally:
            process.terminate()
            try:
                process.wait(_GRACE_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()
