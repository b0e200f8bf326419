"""Using a served model over REST. No TensorFlow is imported."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import same_array
from sfd_keras.acoustics.regions import Ball, Region, as_region, same_region
from sfd_keras.acoustics.setting import Setting
from sfd_keras.acoustics.units import to_pairs
from sfd_keras.common.errors import InputError, positive
from sfd_keras.networks.card import model_name
from sfd_keras.serving import rest
from sfd_keras.serving.layout import FORMAT_VERSION, LARGEST_BATCH

_SIGNATURES = {"hybrid": "serving_default", "network": "network"}
_LONGEST_WAIT = 86_400.0


def _predict(url: str, signature: str, inputs: dict[str, Any], timeout: float) -> Any:
    body = {"signature_name": signature, "inputs": inputs}
    return rest.exchange(f"{url}:predict", timeout, body).get("outputs")


def _foreign(url: str) -> InputError:
    return InputError(f"{url} does not answer as an sfd model does; export it with 'sfd export'")


@dataclass(frozen=True, eq=False)
class ServedModel:
    """One version of a model on a server, so that a roll-out cannot change it mid-way."""

    url: str
    setting: Setting
    sources: int
    timeout: float  #: for each answer, in seconds

    @classmethod
    def connect(cls, url: str, frequency: float, sources: int, timeout: float) -> "ServedModel":
        """``url`` is the server's, or that of one of its models or versions."""
        timeout = min(positive(timeout, "the timeout", "seconds"), _LONGEST_WAIT)
        url = rest.checked_url(url).removesuffix(":predict")
        if "/v1/models/" not in url:
            # A tone's measured frequency is a hair off the model's. ``check`` has the last word.
            rounded = float(f"{frequency:.4g}")
            names = (model_name("network", hertz, sources) for hertz in (frequency, rounded))
            urls = [f"{url}/v1/models/{name}" for name in dict.fromkeys(names)]
        else:
            urls = [url]
        for url in urls:
            try:
                version = rest.ready_version(url, timeout)
                break
            except rest.NotServed:
                continue
        else:
            raise InputError(
                f"there is no model at {url}; export one with 'sfd export --freq {frequency:g} "
                f"--sources {sources}'"
            )
        if version is None:
            raise InputError(f"{url} has no version ready; wait, or see the server's log")
        url = url if "/versions/" in url else f"{url}/versions/{version}"
        served = cls(url, *_described(url, timeout), timeout)
        if served.sources != sources:
            raise InputError(f"{url} finds {served.sources} source(s); give that as --sources")
        return served

    def check(self, microphones: np.ndarray, k: float, region: Region | None) -> None:
        """Refuse an array, wavenumber or region that the model was not trained for."""
        own = self.setting
        if not same_array(own.microphones, microphones):
            fault = f"another array, of {len(own.microphones)} microphones, all in use"
        elif region is not None and not same_region(own.region, region):
            fault = f"the {own.region}"
        elif not own.fits(microphones, k, region):
            fault = f"{own.frequency:g} Hz at {own.speed_of_sound:g} m/s"
        else:
            return
        raise InputError(f"{self.url} is for {fault}; train and export your own, or drop --server")

    def locate(self, pressure: np.ndarray, method: str) -> np.ndarray:
        """Positions (B, S, 3) in m for complex pressures (B, M), by "hybrid" or "network"."""
        parts = []
        for first in range(0, len(pressure), LARGEST_BATCH):
            rows = pressure[first : first + LARGEST_BATCH]
            inputs = {"pressure": to_pairs(rows).tolist()}
            outputs = _predict(self.url, _SIGNATURES[method], inputs, self.timeout)
            try:
                parts.append(
                    np.array(outputs["positions"], float).reshape(len(rows), self.sources, 3)
                )
                valid = np.array(outputs["valid"], bool).reshape(len(rows))
            except (LookupError, TypeError, ValueError):
                raise _foreign(self.url) from None
            valid &= np.isfinite(parts[-1]).all(axis=(1, 2))
            if not valid.all():
                scene = first + valid.argmin()
                raise InputError(
                    f"{self.url} found no answer for scene {scene}; check its pressures"
                )
        return np.concatenate(parts)


def _described(url: str, timeout: float) -> tuple[Setting, int]:
    outputs = _predict(url, "describe", {"query": [0.0]}, timeout)
    try:
        facts = {name: value[0] for name, value in outputs.items()}
        if facts["format_version"] <= FORMAT_VERSION:
            low, high = np.array(facts["region_bounds_m"], float)
            region = as_region(np.column_stack([low, high]))
            if facts["region_is_ball"]:
                region = Ball(tuple((low + high) / 2), (high - low)[0] / 2)
            speed = facts["speed_of_sound_m_s"]
            setting = Setting.create(facts["frequency_hz"], facts["microphones_m"], region, speed)
            return setting, int(facts["sources"])
    except (AttributeError, LookupError, TypeError, ValueError):
        raise _foreign(url) from None
    raise InputError(f"{url} was exported by a later sfd; upgrade sfd")
