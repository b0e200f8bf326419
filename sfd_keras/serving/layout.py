"""An export folder: its models' versions, and the configuration files beside them."""

import re
from pathlib import Path

from sfd_keras.common import files
from sfd_keras.common.errors import InputError
from sfd_keras.networks import store

FORMAT_VERSION = 1
DEFAULT_FOLDER = store.DEFAULT_FOLDER / "export"
IMAGE = "tensorflow/serving:2.20.0"
#: Where the container sees the export folder.
MOUNT = "/models"
MODELS_CONFIG, BATCHING_CONFIG, COMPOSE_FILE = "models.config", "batching.config", "compose.yaml"
EXTRAS, EXAMPLE_REQUEST = "assets.extra", "request.json"
LARGEST_BATCH = 256

_BATCHING = f"""\
max_batch_size {{ value: {LARGEST_BATCH} }}
batch_timeout_micros {{ value: 0 }}
max_enqueued_batches {{ value: 64 }}
pad_variable_length_inputs: true
"""


def server_flags(models_config: object, batching_config: object) -> list[str]:
    """The arguments of ``tensorflow_model_server``, apart from its ports."""
    return [
        f"--model_config_file={models_config}",
        "--model_config_file_poll_wait_seconds=30",
        "--enable_batching=true",
        f"--batching_parameters_file={batching_config}",
    ]


CONTAINER_FLAGS = server_flags(f"{MOUNT}/{MODELS_CONFIG}", f"{MOUNT}/{BATCHING_CONFIG}")

_COMPOSE = f"""\
# TF Serving has no authentication, so its ports are published on loopback only.
services:
  sfd:
    image: {IMAGE}
    restart: unless-stopped
    ports:
      - "127.0.0.1:8500:8500"
      - "127.0.0.1:8501:8501"
    volumes:
      - .:{MOUNT}:ro
    command:
""" + "".join(f"      - {flag}\n" for flag in CONTAINER_FLAGS)


def versions(model_folder: Path) -> list[int]:
    """The version numbers that are taken, rising."""
    names = (path.name for path in model_folder.glob("*"))
    return sorted(int(name) for name in names if re.fullmatch("[0-9]+", name))


def read_config(folder: Path) -> str:
    """The text of the folder's list of models."""
    try:
        return (folder / MODELS_CONFIG).read_text(encoding="utf-8")
    except (OSError, UnicodeError):
        raise InputError(
            f"{folder} has no readable {MODELS_CONFIG}; run 'sfd export {folder}'"
        ) from None


def configured_names(config: str) -> list[str]:
    """The models that a ``models.config`` lists."""
    return re.findall(r"""^[^#\n]*?\bname:\s*["']([^"']+)["']""", config, re.M)


def config_with(folder: Path, name: str) -> str:
    """The folder's list of models with ``name`` in it. The user's own edits are kept."""
    path = folder / MODELS_CONFIG
    config = read_config(folder) if path.exists() else "model_config_list {\n}\n"
    if name in configured_names(config):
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
    for file, text in ((BATCHING_CONFIG, _BATCHING), (COMPOSE_FILE, _COMPOSE)):
        if not (folder / file).exists():
            files.write_text(folder / file, text)
