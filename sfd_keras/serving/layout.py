"""An export folder: its models' versions, and the configuration files beside them."""

import re
from pathlib import Path

from sfd_keras.common import files
from sfd_keras.common.errors import InputError
from sfd_keras.cues.analysis import MOST_SOURCES
from sfd_keras.store import catalogue

FORMAT_VERSION = 1
DEFAULT_FOLDER = catalogue.DEFAULT_FOLDER / "export"
IMAGE = "tensorflow/serving:2.20.0"
#: Where the container sees the export folder.
MOUNT = "/models"
MODELS_CONFIG, BATCHING_CONFIG, COMPOSE_FILE = "models.config", "batching.config", "compose.yaml"
EXTRAS, EXAMPLE_REQUEST = "assets.extra", "request.json"
LARGEST_BATCH = 256
#: A request with recordings may hold so many, and so many samples over all their channels.
AUDIO_ROWS, AUDIO_SAMPLES = 64, 2**24
#: What the ``describe`` signature says of the export for recordings.
AUDIO_FACTS = {
    "format_version": FORMAT_VERSION,
    "sources": MOST_SOURCES,
    "most_takes": AUDIO_ROWS,
    "most_samples": AUDIO_SAMPLES,
}

_BATCHING = f"""\
max_batch_size {{ value: {LARGEST_BATCH} }}
batch_timeout_micros {{ value: 0 }}
max_enqueued_batches {{ value: 64 }}
"""
_PADDING = re.compile(r"^[^#\n]*\bpad_variable_length_inputs\s*:\s*(true|t|1)\b", re.M | re.I)


def server_flags(models_config: object) -> list[str]:
    """The arguments of ``tensorflow_model_server``, apart from its ports.

    Batching stays off: requests of different shapes are either padded in a batch, or fail it.
    """
    return [
        f"--model_config_file={models_config}",
        "--model_config_file_poll_wait_seconds=30",
        "--max_num_load_retries=0",
        "--allow_version_labels_for_unavailable_models=true",
    ]


CONTAINER_FLAGS = server_flags(f"{MOUNT}/{MODELS_CONFIG}")


def _compose(flags: list[str], has_init: bool = True) -> str:
    """Return the text of the Compose file. With an init, the container ends on Docker's signal."""
    init = "    init: true\n" if has_init else ""
    return f"""\
# TF Serving has no authentication, so its ports are published on loopback only.
services:
  sfd:
    image: {IMAGE}
{init}    restart: unless-stopped
    ports:
      - "127.0.0.1:8500:8500"
      - "127.0.0.1:8501:8501"
    volumes:
      - .:{MOUNT}:ro
    command:
""" + "".join(f"      - {flag}\n" for flag in flags)


_BATCHED = ["--enable_batching=true", f"--batching_parameters_file={MOUNT}/{BATCHING_CONFIG}"]
#: Each file's text, and the texts that earlier releases gave it, which are replaced where it was
#: not edited.
_FILES = {
    BATCHING_CONFIG: (_BATCHING, _BATCHING + "pad_variable_length_inputs: true\n"),
    COMPOSE_FILE: (
        _compose(CONTAINER_FLAGS),
        _compose(CONTAINER_FLAGS, has_init=False),
        _compose(CONTAINER_FLAGS[:2] + _BATCHED, has_init=False),
        _compose(CONTAINER_FLAGS[:3], has_init=False),
    ),
}


def versions(model_folder: Path) -> list[int]:
    """The version numbers that are taken, rising."""
    names = (path.name for path in model_folder.glob("*"))
    return sorted(int(name) for name in names if re.fullmatch("[0-9]+", name))


def newest(model_folder: Path) -> Path:
    """The highest version's folder, whose name may begin with zeros; else that of version 1."""
    numbered = [path for path in model_folder.glob("*") if re.fullmatch("[0-9]+", path.name)]
    return max(numbered, key=lambda path: int(path.name), default=model_folder / "1")


def with_real_paths(config: str, folder: Path) -> str:
    """A ``models.config`` for a server that sees the folder where it is."""
    real = f"{folder.as_posix()}/".replace("\\", "\\\\").replace('"', '\\"').replace("'", "\\'")
    return re.sub(f"([\"']){MOUNT}/", lambda found: found[1] + real, config)


def read_config(folder: Path) -> str:
    """The text of the folder's list of models."""
    try:
        return (folder / MODELS_CONFIG).read_text(encoding="utf-8")
    except (OSError, UnicodeError):
        raise InputError(
            f"{folder} has no readable {MODELS_CONFIG}; run 'sfd export {folder}'"
        ) from None


def configured_paths(config: str) -> dict[str, str]:
    """The models that a ``models.config`` lists, each with its base path."""
    text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|#.*""", lambda found: found[1] or "", config)
    names, paths = (
        re.findall(rf"""\b{key}\s*:\s*["']([^"']+)["']""", text) for key in ("name", "base_path")
    )
    paths = paths if len(paths) == len(names) else [f"{MOUNT}/{name}" for name in names]
    return dict(zip(names, paths, strict=True))


def config_with(folder: Path, name: str) -> str:
    """The folder's list of models with ``name`` in it. The user's own edits are kept."""
    path = folder / MODELS_CONFIG
    config = read_config(folder) if path.exists() else "model_config_list {\n}\n"
    if name in configured_paths(config):
        return config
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


def register(folder: Path, name: str) -> None:
    """List a model in the folder's configuration, and write the files that are missing."""
    files.write_text(folder / MODELS_CONFIG, config_with(folder, name))
    for file, (text, *outdated) in _FILES.items():
        if not (folder / file).exists() or _text(folder / file) in outdated:
            files.write_text(folder / file, text)


def _text(path: Path) -> str:
    return path.read_text("utf-8", "replace") if path.is_file() else ""


def padding_warning(folder: Path) -> str | None:
    """A warning, if the folder's own batching configuration would pad requests."""
    if not _PADDING.search(_text(folder / BATCHING_CONFIG)):
        return None
    return (
        f"a server that batches by {folder / BATCHING_CONFIG} answers requests with too few "
        "microphones from padding; remove pad_variable_length_inputs from it"
    )
