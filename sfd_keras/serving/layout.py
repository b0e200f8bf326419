"""The layout of an export folder (not of the microphones): its models and configuration files.

The folder holds a folder for each model, and that holds a numbered folder for each version. The
*list of models* is the file ``models.config``, which tells TF Serving what to load. Its paths are
those that a container sees. The user may edit the configuration files, and such edits are kept.

The server's own batching, which merges concurrent requests, is off. A user turns it on by passing
the ``_BATCHING_FLAGS`` after ``sfd serve --``. This module never passes them itself.
"""

import re
from pathlib import Path
from typing import NamedTuple

from sfd_keras.common import files
from sfd_keras.common.errors import InputError
from sfd_keras.cues.analysis import MOST_SOURCES
from sfd_keras.store import catalogue

#: The version of the exports' format. A client refuses a model that gives a higher one.
FORMAT_VERSION = 1
#: The export folder, unless the user names another.
DEFAULT_FOLDER = catalogue.DEFAULT_FOLDER / "export"
#: The Docker image of TF Serving.
IMAGE = "tensorflow/serving:2.20.0"
#: Where the container sees the export folder.
MOUNT = "/models"
#: The file with the list of models.
MODELS_CONFIG = "models.config"
#: The file with the settings for the server's own batching, which is read only if that is on.
BATCHING_CONFIG = "batching.config"
#: The file with which Docker Compose starts a server.
COMPOSE_FILE = "compose.yaml"
#: The folder in a version that holds its files besides the graph. TF Serving fixes this name.
EXTRAS = "assets.extra"
#: The file among those extras that holds an example request.
EXAMPLE_REQUEST = "request.json"
#: The limit on the scenes in one of the client's requests, and in one of the server's batches.
MAX_BATCH_SCENES = 256
#: The limit on the number of recordings ("takes") in one request.
MAX_AUDIO_TAKES = 64
#: The limit on the samples in one request, over all its recordings and channels.
MAX_AUDIO_SAMPLES = 2**24
#: The format and the limits of the export for recordings. A client reads them by calling the
#: export's signature ``describe``. "sources" is the maximum number of sources in a recording.
AUDIO_FACTS = {
    "format_version": FORMAT_VERSION,
    "sources": MOST_SOURCES,
    "most_takes": MAX_AUDIO_TAKES,
    "most_samples": MAX_AUDIO_SAMPLES,
}

#: The text of the batching configuration. With a timeout of 0, no request waits for a batch to
#: fill. The last setting limits the queue, beyond which the server refuses requests.
_BATCHING_TEXT = f"""\
max_batch_size {{ value: {MAX_BATCH_SCENES} }}
batch_timeout_micros {{ value: 0 }}
max_enqueued_batches {{ value: 64 }}
"""
#: This matches the setting that turns padding on, unless it is in a comment.
_PADDING_SETTING = re.compile(
    r"^[^#\n]*\bpad_variable_length_inputs\s*:\s*(true|t|1)\b", re.M | re.I
)
#: This matches a quoted string, as its first group, or else a comment.
_STRING_OR_COMMENT = r"""("[^"\n]*"|'[^'\n]*')|#.*"""
#: This matches the name of a version's folder.
_VERSION_NAME = "[0-9]+"


def server_flags(models_config: object) -> list[str]:
    """Return the arguments of ``tensorflow_model_server``, apart from its ports.

    Batching stays off, since requests of different shapes either fail a batch together, or are
    padded to one shape. Padding is harmful, because a request with too few microphones is then
    answered as if the padding were pressures.

    Args:
        models_config: The path of the list of models, as the server sees it.
    """
    return [
        f"--model_config_file={models_config}",
        # Read the list again regularly, so that new models and labels need no restart.
        "--model_config_file_poll_wait_seconds=30",
        # If a model cannot be loaded, fail immediately instead of retrying for minutes.
        "--max_num_load_retries=0",
        # No version is loaded at the start, so without this a list with labels would be refused.
        "--allow_version_labels_for_unavailable_models=true",
    ]


#: The arguments of a server in a container.
CONTAINER_FLAGS = server_flags(f"{MOUNT}/{MODELS_CONFIG}")
#: The further arguments that turn batching on. Here they serve only to recognise an outdated file.
_BATCHING_FLAGS = [
    "--enable_batching=true",
    f"--batching_parameters_file={MOUNT}/{BATCHING_CONFIG}",
]


def _compose_text(flags: list[str], has_init: bool = True) -> str:
    """Return the text of the Compose file.

    With ``has_init``, Docker runs a small first process that passes SIGTERM on to the server, so
    that stopping the container ends the server.
    """
    init_line = "    init: true\n" if has_init else ""
    flag_lines = "".join(f"      - {flag}\n" for flag in flags)
    return f"""\
# TF Serving has no authentication, so its ports are published on loopback only.
services:
  sfd:
    image: {IMAGE}
{init_line}    restart: unless-stopped
    ports:
      - "127.0.0.1:8500:8500"
      - "127.0.0.1:8501:8501"
    volumes:
      - .:{MOUNT}:ro
    command:
{flag_lines}"""


class _StandardFile(NamedTuple):
    """A configuration file that is the same in every export folder, unless the user edits it."""

    text: str  #: What this release writes.
    #: What earlier releases wrote. A file with such a text was not edited, so it is replaced.
    outdated_texts: list[str]


#: The standard files, by name. Their outdated texts are built from the present ``IMAGE``, flags and
#: templates, and must match byte for byte. So before changing any of those, write the outdated
#: texts out in full, and add the present text to them.
_STANDARD_FILES = {
    BATCHING_CONFIG: _StandardFile(
        text=_BATCHING_TEXT,
        outdated_texts=[_BATCHING_TEXT + "pad_variable_length_inputs: true\n"],
    ),
    COMPOSE_FILE: _StandardFile(
        text=_compose_text(CONTAINER_FLAGS),
        outdated_texts=[
            # All of the flags, but no init process.
            _compose_text(CONTAINER_FLAGS, has_init=False),
            # Only the list's path and its polling, with batching on.
            _compose_text(CONTAINER_FLAGS[:2] + _BATCHING_FLAGS, has_init=False),
            # No flag for version labels.
            _compose_text(CONTAINER_FLAGS[:3], has_init=False),
        ],
    ),
}


def versions(model_folder: Path) -> list[int]:
    """Return the version numbers that are taken, in rising order.

    Args:
        model_folder: One model's folder in the export folder. It need not exist.
    """
    names = (path.name for path in model_folder.glob("*"))
    return sorted(int(name) for name in names if re.fullmatch(_VERSION_NAME, name))


def newest(model_folder: Path) -> Path:
    """Return the folder of a model's highest version, whose name may begin with zeros.

    Args:
        model_folder: One model's folder. If it has no version, the path of version 1 is returned.
    """
    numbered = [path for path in model_folder.glob("*") if re.fullmatch(_VERSION_NAME, path.name)]
    return max(numbered, key=lambda path: int(path.name), default=model_folder / "1")


def with_real_paths(config: str, folder: Path) -> str:
    """Return a list of models for a server that is in no container.

    Args:
        config: The text of the list, with the paths that a container sees.
        folder: The export folder's absolute path, which takes the place of ``MOUNT``.
    """
    # The path goes between quotes, so its own quotes and backslashes are escaped.
    real_path = f"{folder.as_posix()}/"
    escaped_path = real_path.replace("\\", "\\\\").replace('"', '\\"').replace("'", "\\'")
    quote_and_mount = f"([\"']){MOUNT}/"
    return re.sub(quote_and_mount, lambda match: match[1] + escaped_path, config)


def read_config(folder: Path) -> str:
    """Return the text of the list of models.

    Args:
        folder: The export folder. One with no readable list is refused.
    """
    try:
        return (folder / MODELS_CONFIG).read_text(encoding="utf-8")
    except (OSError, UnicodeError):
        raise InputError(
            f"{folder} has no readable {MODELS_CONFIG}; run 'sfd export {folder}'"
        ) from None


def _quoted_values(key: str, config: str) -> list[str]:
    """Return the value of each ``key: "value"`` in a configuration's text."""
    return re.findall(rf"""\b{key}\s*:\s*["']([^"']+)["']""", config)


def configured_paths(config: str) -> dict[str, str]:
    """Return the base path of each model in a list of models, by the model's name.

    Args:
        config: The text of the list.
    """
    # Comments are dropped. Strings are kept whole, since a # in one starts no comment.
    uncommented = re.sub(_STRING_OR_COMMENT, lambda match: match[1] or "", config)
    names = _quoted_values("name", uncommented)
    paths = _quoted_values("base_path", uncommented)

    # If names and paths cannot be paired, each model is taken to be where an export puts it.
    if len(paths) != len(names):
        paths = [f"{MOUNT}/{name}" for name in names]
    return dict(zip(names, paths, strict=True))


def config_with(folder: Path, name: str) -> str:
    """Return the text of the list of models with one more in it. The user's own edits are kept.

    Args:
        folder: The export folder, which need not have a list yet. Nothing is written to it.
        name: The model's name. If it is listed already, the text stays as it is.
    """
    path = folder / MODELS_CONFIG
    config = read_config(folder) if path.exists() else "model_config_list {\n}\n"
    if name in configured_paths(config):
        return config

    # The new entry goes first in the list, right after its opening brace.
    opening = re.search(r"^\s*model_config_list\s*:?\s*\{", config, re.M)
    if not opening:
        raise InputError(f"{path} has no model_config_list; move it away, or export elsewhere")
    entry = f"""
  config {{
    name: "{name}"
    base_path: "{MOUNT}/{name}"
    model_platform: "tensorflow"
  }}"""
    return config[: opening.end()] + entry + config[opening.end() :]


def _text_or_empty(path: Path) -> str:
    """Return a file's text, or an empty one if there is no such file."""
    return path.read_text("utf-8", "replace") if path.is_file() else ""


def register(folder: Path, name: str) -> None:
    """Add a model to the list of models, and write the standard files that are missing or outdated.

    Args:
        folder: The export folder.
        name: The name under which the model is served.
    """
    files.write_text(folder / MODELS_CONFIG, config_with(folder, name))
    for file_name, standard in _STANDARD_FILES.items():
        path = folder / file_name
        if not path.exists() or _text_or_empty(path) in standard.outdated_texts:
            files.write_text(path, standard.text)


def padding_warning(folder: Path) -> str | None:
    """Return a warning if the batching configuration would pad requests, and else None.

    A server that pads would answer a request with too few microphones, instead of refusing it.

    Args:
        folder: The export folder, whose configuration the user may have edited.
    """
    if not _PADDING_SETTING.search(_text_or_empty(folder / BATCHING_CONFIG)):
        return None
    return (
        f"a server that batches by {folder / BATCHING_CONFIG} answers requests with too few "
        "microphones from padding; remove pad_variable_length_inputs from it"
    )
