"""Starting the real TF Serving on an export folder: its binary, or else its Docker image.

The server is *native* if its binary runs on this machine, and not in a container. The *list of
models* is the export folder's ``models.config``.
"""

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

#: The name of TF Serving's program, which is looked for on the PATH.
BINARY = "tensorflow_model_server"
#: The time that a server gets to stop before it is killed, in seconds.
_GRACE_SECONDS = 15
#: The interval at which the list of models is checked for changes, in seconds.
_FOLLOW_SECONDS = 0.2
#: The interval at which a starting server is asked whether its models are loaded, in seconds.
_POLL_SECONDS = 0.2
#: The timeout for each of those status requests, in seconds.
_STATUS_TIMEOUT_SECONDS = 2
#: The interval between the messages on how many models are loaded, in seconds.
_SAY_SECONDS = 5.0
#: The timeout for checking that Docker is running, in seconds.
_DOCKER_TIMEOUT_SECONDS = 30
#: The limit on the characters of the log that an error message quotes.
_MAX_QUOTED_CHARACTERS = 300


@dataclass(frozen=True)
class Server:
    """A running server whose models are all loaded."""

    url: str  #: The address of its REST API.
    names: list[str]  #: The names of the models that it serves.
    curl_line: str  #: A shell command that sends the first model its example request.
    #: Whether other machines can reach it. The binary has no way to listen on loopback alone.
    is_public: bool
    process: subprocess.Popen  #: The binary's process, or that of Docker's client.
    log: Path  #: The file that gets all that the server prints.

    def wait(self) -> None:
        """Block until the server ends, and raise an ``InputError`` if it ends with a failure."""
        if self.process.wait():
            raise _stopped_error(self.process, self.log)


def _log_excerpt(log: Path) -> str:
    """Return the log's last line that reports an error, or else its very last line."""
    lines = log.read_text(errors="replace").strip().splitlines()
    error_lines = [line for line in lines if "error" in line.lower() or "fail" in line.lower()]
    candidates = error_lines or lines or ["it logged nothing"]
    return candidates[-1][-_MAX_QUOTED_CHARACTERS:]


def _stopped_error(process: subprocess.Popen, log: Path) -> InputError:
    """Return the error for a server that has ended by itself."""
    return InputError(
        f"TF Serving stopped with status {process.returncode} ({_log_excerpt(log)}); "
        f"mend that, or export again. Its log is {log}"
    )


def _check_free(port: int, remedy: str) -> None:
    """Refuse a port that cannot be listened on at 127.0.0.1, and ask the user for ``remedy``."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError as error:
            raise InputError(f"cannot use port {port}: {error.strerror}; give {remedy}") from None


@contextlib.contextmanager
def _mirrored_config(folder: Path) -> Iterator[Path]:
    """Yield the path of a copy of the list of models, which follows each edit of that list.

    The list has the paths that a container sees. The copy has the real ones, for the binary.
    """
    is_done = threading.Event()
    written_text = ""

    def refresh(copy: Path) -> None:
        nonlocal written_text
        text = layout.with_real_paths(layout.read_config(folder), folder)
        if text != written_text:
            files.write_text(copy, text)
            written_text = text

    def follow(copy: Path) -> None:
        while not is_done.wait(_FOLLOW_SECONDS):
            # The list may be unreadable for a moment, while an editor replaces it.
            with contextlib.suppress(InputError):
                refresh(copy)

    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, layout.MODELS_CONFIG)
        refresh(copy)
        thread = threading.Thread(target=follow, args=(copy,), daemon=True)
        thread.start()
        try:
            yield copy
        finally:
            is_done.set()
            thread.join()


def _native_command(config: Path, port: int, grpc_port: int) -> list[str]:
    """Return the command that starts the binary on a list of models."""
    return [BINARY, f"--rest_api_port={port}", f"--port={grpc_port}", *layout.server_flags(config)]


def _docker_command(folder: Path, port: int, grpc_port: int) -> list[str]:
    """Return the command that starts the server in a container, or say why Docker cannot."""
    remedy = (
        f"put {BINARY} on PATH (tensorflow.org/tfx/serving/setup), or install and start Docker, "
        f"which runs {layout.IMAGE}"
    )
    if not shutil.which("docker"):
        raise InputError(f"TF Serving is not installed; {remedy}")
    try:
        subprocess.run(
            ["docker", "info"], capture_output=True, timeout=_DOCKER_TIMEOUT_SECONDS, check=True
        )
    except (OSError, subprocess.SubprocessError):
        raise InputError(
            f"TF Serving is not installed, and Docker does not answer; {remedy}"
        ) from None

    # ``--init`` runs a small first process that passes SIGTERM on to the server, so that ``_stop``
    # ends the container. The ports are published on loopback only.
    run = ["docker", "run", "--rm", "--init"]
    ports = ["-p", f"127.0.0.1:{port}:8501", "-p", f"127.0.0.1:{grpc_port}:8500"]
    volume = ["-v", f"{folder}:{layout.MOUNT}:ro"]
    return [*run, *ports, *volume, layout.IMAGE, *layout.CONTAINER_FLAGS]


def _with_server_paths(flags: Sequence[str], folder: Path, is_native: bool) -> list[str]:
    """Return the user's flags with each path into the export folder as the server sees it."""
    in_container = f"={layout.MOUNT}/"
    on_host = f"={folder}/"
    if is_native:
        return [flag.replace(in_container, on_host) for flag in flags]
    return [flag.replace(on_host, in_container) for flag in flags]


def _curl_line(model_folder: Path, model_url: str) -> str:
    """Return the shell command that sends a model the example request of its newest version."""
    version_folder = layout.newest(model_folder.resolve())
    request_file = version_folder / layout.EXTRAS / layout.EXAMPLE_REQUEST
    return shlex.join(["curl", "-d", f"@{request_file}", f"{model_url}:predict"])


def _are_loaded(model_urls: list[str]) -> bool:
    """Return whether each model has a version ready. One that has failed to load is an error."""
    try:
        return all(
            rest.ready_version(url, _STATUS_TIMEOUT_SECONDS) is not None for url in model_urls
        )
    except rest.NotLoaded:
        raise
    except InputError:
        # The server does not answer yet.
        return False


def _await_models(
    model_urls: list[str],
    process: subprocess.Popen,
    log: Path,
    timeout: float,
    say: Callable[[str], None],
) -> None:
    """Wait up to ``timeout`` seconds until a starting server has loaded all of its models."""
    began = time.monotonic()
    said_at = began
    deadline = began + timeout
    while process.poll() is None:
        if _are_loaded(model_urls):
            return
        if time.monotonic() > deadline:
            raise InputError(
                f"TF Serving was not ready after {timeout:g} s ({_log_excerpt(log)}); "
                "raise --timeout"
            )
        if time.monotonic() > said_at + _SAY_SECONDS:
            # The ports open only once all models are loaded, so they are counted in the log.
            log_text = log.read_text(errors="replace")
            loaded_versions = log_text.count("Successfully loaded servable version")
            loaded_models = min(loaded_versions, len(model_urls))
            said_at = time.monotonic()
            say(f"Loaded {loaded_models} of {len(model_urls)} models after {said_at - began:.0f} s")
        time.sleep(_POLL_SECONDS)
    raise _stopped_error(process, log)


def _stop(process: subprocess.Popen) -> None:
    """Ask the server to end, and kill it if it does not."""
    process.terminate()
    try:
        process.wait(_GRACE_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()


def _listed_models(folder: Path) -> dict[str, Path]:
    """Return the folder of each model that an export folder's configuration lists, by name.

    A model that is gone is refused, since it would keep the server's ports shut.
    """
    model_folders = {}
    for name, base_path in layout.configured_paths(layout.read_config(folder)).items():
        model_folder = folder / base_path.removeprefix(f"{layout.MOUNT}/")
        model_folders[name] = model_folder
        newest = layout.newest(model_folder)

        # A model in remote storage cannot be checked from here.
        is_remote = "://" in base_path
        if not is_remote and not any(newest.glob("saved_model.pb*")):
            raise InputError(
                f"{folder / layout.MODELS_CONFIG} lists {name}, but there is no model in {newest}; "
                "export it again, or remove that entry or folder"
            )
    if not model_folders:
        raise InputError(f"{folder} holds no exported model; run 'sfd export {folder}'")
    return model_folders


@contextlib.contextmanager
def running_server(
    folder: Path,
    port: int,
    grpc_port: int,
    timeout: float,
    flags: Sequence[str] = (),
    say: Callable[[str], None] = lambda _: None,
) -> Iterator[Server]:
    """Start a server, yield it once its models are loaded, and stop it when the block ends.

    The server's log is a temporary file, which is kept.

    Args:
        folder: The export folder.
        port: The port for REST.
        grpc_port: The port for gRPC.
        timeout: How long the models may take to load, in seconds.
        flags: Further arguments for the server. A path into the export folder may be given as this
            machine sees it, or as the container does.
        say: A function that gets lines on how many models are loaded.
    """
    # What is sure to fail is refused before anything is started.
    model_folders = _listed_models(folder)
    names = list(model_folders)
    if port == grpc_port:
        raise InputError("--port and --grpc-port are the same; give two ports")
    _check_free(port, "another --port")
    _check_free(grpc_port, "another --grpc-port")

    folder = folder.resolve()
    is_native = bool(shutil.which(BINARY))
    url = f"http://127.0.0.1:{port}"
    model_urls = [f"{url}/v1/models/{name}" for name in names]
    curl_line = _curl_line(model_folders[names[0]], model_urls[0])
    with contextlib.ExitStack() as stack:
        config_copy = stack.enter_context(_mirrored_config(folder))
        if is_native:
            command = _native_command(config_copy, port, grpc_port)
        else:
            command = _docker_command(folder, port, grpc_port)
        command += _with_server_paths(flags, folder, is_native)

        # All that the server prints goes to its log.
        log_file = stack.enter_context(
            tempfile.NamedTemporaryFile(prefix="sfd-serve-", suffix=".log", delete=False)
        )
        log = Path(log_file.name)
        try:
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log_file, stderr=log_file
            )
        except OSError as error:
            raise InputError(
                f"cannot run {command[0]}: {error.strerror}; install it again"
            ) from None

        try:
            _await_models(model_urls, process, log, timeout, say)
            yield Server(url, names, curl_line, is_native, process, log)
        except InputError as error:
            # The server's messages name the copy of the list, but the user has to mend the
            # original.
            message = str(error).replace(str(config_copy), str(folder / layout.MODELS_CONFIG))
            raise InputError(message) from None
        finally:
            _stop(process)
