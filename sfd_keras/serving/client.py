"""Using a served model over REST. No TensorFlow is imported."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sfd_keras.acoustics.regions import Region
from sfd_keras.acoustics.units import to_pairs
from sfd_keras.common.errors import InputError, positive
from sfd_keras.serving import rest
from sfd_keras.serving.layout import FORMAT_VERSION, LARGEST_BATCH
from sfd_keras.serving.offer import Offer, gridless_name
from sfd_keras.store import catalogue
from sfd_keras.store.card import model_name

#: The methods that a server runs.
SERVED = ("hybrid", "network", "gridless")
_LONGEST_WAIT, _MOST_RESTARTS = 86_400.0, 3


def predict(url: str, signature: str, inputs: dict[str, Any], timeout: float) -> Any:
    """Return a signature's outputs by name, for its inputs by name."""
    body = {"signature_name": signature, "inputs": inputs}
    return rest.exchange(f"{url}:predict", timeout, body).get("outputs")


def foreign(url: str) -> InputError:
    """Return the error for an answer that no export would give."""
    return InputError(f"{url} does not answer as an sfd model does; export it with 'sfd export'")


def checked_timeout(timeout: float) -> float:
    """Return a wait in seconds that a socket can take."""
    return min(positive(timeout, "the timeout", "seconds"), _LONGEST_WAIT)


def server_url(url: str) -> str:
    """Return the checked URL of a server, or of one of its models, versions or labels."""
    return rest.checked_url(url).removesuffix(":predict")


def names_model(url: str) -> bool:
    """Return whether a URL is a model's, and not just a server's."""
    return "/v1/models/" in url


def pinned(url: str, timeout: float) -> str:
    """Return the URL of the version that a model's URL now stands for."""
    version = rest.meant_version(url, timeout)
    if version is None:
        raise InputError(f"{url} has no version ready; wait, or see the log that sfd serve names")
    base, _, path = url.partition("/v1/models/")
    return f"{base}/v1/models/{path.split('/')[0]}/versions/{version}"


def described(url: str, timeout: float) -> dict[str, Any]:
    """Return what a model says of itself, if this release can read that."""
    outputs = predict(url, "describe", {"query": [0.0]}, timeout)
    try:
        facts = {name: value[0] for name, value in outputs.items()}
        if facts["format_version"] <= FORMAT_VERSION:
            return facts
    except (AttributeError, LookupError, TypeError):
        raise foreign(url) from None
    raise InputError(f"{url} was exported by a later sfd; upgrade sfd")


@dataclass(frozen=True, eq=False)
class Wanted:
    """What a model must be for."""

    method: str  #: one of ``SERVED``, or "auto"
    microphones: np.ndarray  #: (M, 3) in m
    frequency: float  #: in Hz
    k: float  #: in rad/m
    sources: int
    region: Region | None
    table: str | None = None  #: the digest of the transfer functions, if any
    is_count_stated: bool = True  #: if not, ``sources`` is what a local fit has found

    def _trained_names(self, sources: int | None) -> list[str]:
        """Return the names of trained models for a count, or for None of those that find it."""
        # A tone's measured frequency is a hair off the model's. ``fault`` has the last word.
        near = dict.fromkeys([self.frequency, float(f"{self.frequency:.4g}")])
        if self.table:
            return [model_name("network", hertz, sources, "transfer") for hertz in near]
        cards = [model.card for model in catalogue.available()]
        bands = [
            card.setup.band
            for card in cards
            if card.setup.is_band and card.finds(sources) and card.setup.holds(self.frequency)
        ]
        names = [model_name("network", hertz, sources) for hertz in near]
        return names + [model_name("network", band, sources) for band in bands]

    def names(self) -> list[str]:
        """Return the served names that may do, the best first."""
        search = [] if self.table else [gridless_name(self.sources)]
        if self.method == "gridless" and search:
            return search
        trained = self._trained_names(self.sources)
        counting = self._trained_names(None)
        if self.method == "network" and not self.is_count_stated:
            names = counting + trained
        else:
            names = trained + (search if self.method == "auto" else []) + counting
        return list(dict.fromkeys(names))

    def fault(self, offer: Offer) -> str | None:
        """Why a model does not do, with the remedy."""
        if offer.table != self.table:
            return "is for other surroundings; give the --transfer that it was trained on, if any"
        if offer.counts and self.is_count_stated and self.sources > offer.sources:
            return f"finds up to {offer.sources} sources; export one for this --sources"
        if not offer.counts and offer.sources != self.sources:
            return f"finds {offer.sources} source(s); give that as --sources"
        if self.method != "auto" and offer.is_gridless != (self.method == "gridless"):
            return f"does not run {self.method}; export a model that does, or drop --server"
        what = offer.mismatch(self.microphones, self.k, self.region)
        return what and f"is for {what}; export your own, or drop --server"


def _usual_method(offer: Offer) -> str:
    """Return the method that a model's default signature runs."""
    if offer.is_gridless:
        return "gridless"
    return "network" if offer.counts else "hybrid"


def _likeliest(positions: np.ndarray, presence: np.ndarray, count: int | None) -> np.ndarray:
    """Return the likeliest so many of (B, S, 3) positions.

    With no count there is one scene, and they are those that are more likely there than not.
    """
    count = int((presence[0] > 0.5).sum()) if count is None else count
    order = np.argsort(-presence, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(positions, order[..., None], axis=1)


@dataclass(frozen=True, eq=False)
class ServedModel:
    """One version of a model on a server, so that a roll-out cannot change it mid-way."""

    url: str
    offer: Offer
    method: str
    timeout: float  #: for each answer, in seconds
    count: int | None = None  #: how many sources the user has asked for, if any

    @classmethod
    def connect(cls, url: str, wanted: Wanted, timeout: float) -> "ServedModel":
        """``url`` is the server's, or that of one of its models, versions or labels."""
        timeout = checked_timeout(timeout)
        url = server_url(url)
        faults = []
        usual_urls = [f"{url}/v1/models/{name}" for name in wanted.names()]
        for each in [url] if names_model(url) else usual_urls:
            try:
                version = pinned(each, timeout)
            except rest.NotServed:
                continue
            offer = _offer_of(version, timeout)
            if not (fault := wanted.fault(offer)):
                method = _usual_method(offer) if wanted.method == "auto" else wanted.method
                count = wanted.sources if wanted.is_count_stated else None
                return cls(version, offer, method, timeout, count)
            faults.append(f"{version} {fault}")
        how = "--method gridless" if wanted.method == "gridless" else f"--freq {wanted.frequency:g}"
        raise InputError(
            faults[0]
            if faults
            else f"there is no model for this at {url}; export one with 'sfd export {how} "
            f"--sources {wanted.sources}'"
        )

    def locate(self, data: np.ndarray, k: float) -> np.ndarray:
        """Positions (B, S, 3) in m for complex pressures (B, K, M), at ``k`` in rad/m."""
        signature = "network" if self.method == "network" else "serving_default"
        signature, data = ("snapshots", data) if data.shape[1] > 1 else (signature, data[:, 0])
        parts = []
        for first in range(0, len(data), LARGEST_BATCH):
            rows = data[first : first + LARGEST_BATCH]
            inputs = {"pressure": to_pairs(rows).tolist()}
            if self.offer.takes_frequency:
                hertz = float(k * self.offer.site.speed_of_sound / (2 * np.pi))
                inputs["frequency"] = [hertz] * len(rows)
            outputs = predict(self.url, signature, inputs, self.timeout)
            try:
                shape = (len(rows), self.offer.sources, 3)
                positions = np.array(outputs["positions"], float).reshape(shape)
                if self.offer.counts:
                    presence = np.array(outputs["presence"], float).reshape(shape[:2])
                    positions = _likeliest(positions, presence, self.count)
                parts.append(positions)
                valid = np.array(outputs["valid"], bool).reshape(len(rows))
            except (LookupError, TypeError, ValueError):
                raise foreign(self.url) from None
            valid &= np.isfinite(parts[-1]).all(axis=(1, 2))
            if not valid.all():
                scene = first + valid.argmin()
                raise InputError(
                    f"{self.url} found no answer for scene {scene}; check its pressures"
                )
        return np.concatenate(parts)


@dataclass(eq=False)
class Session:
    """A served model that is followed to its next version if its own is unloaded during a call."""

    url: str
    wanted: Wanted
    model: ServedModel
    warnings: list[str] = field(default_factory=list)

    def locate(self, data: np.ndarray, k: float) -> np.ndarray:
        """See ``ServedModel.locate``. All scenes are answered by one version."""
        while True:
            try:
                return self.model.locate(data, k)
            except rest.NotServed:
                old = self.model
                self.model = ServedModel.connect(self.url, self.wanted, old.timeout)
                if self.model.url == old.url or len(self.warnings) >= _MOST_RESTARTS:
                    raise
                self.warnings.append(
                    f"{old.url} was unloaded during the call, so started again on {self.model.url}"
                )


def _offer_of(url: str, timeout: float) -> Offer:
    facts = described(url, timeout)
    if "most_samples" in facts:
        raise InputError(f"{url} takes recordings, and this is one frequency; name another model")
    try:
        return Offer.from_facts(facts)
    except (LookupError, TypeError, ValueError):
        raise foreign(url) from None
