"""Using a served model for snapshots, over REST. No TensorFlow is imported.

A *snapshot* is one complex pressure for each microphone, at one frequency. A *model that counts*
also estimates the number of sources, and a *table* is a file of transfer functions.

``ModelRequirements`` says what the user needs, and an ``Offer`` says what a served model is for.
``ServedModel.connect`` finds a model whose offer suits, and ``ServedModel.locate`` sends it scenes.

In shapes, B counts scenes, S sources, K snapshots and M microphones.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sfd_keras.acoustics.regions import Region
from sfd_keras.acoustics.units import to_pairs
from sfd_keras.common.errors import InputError, checked_positive
from sfd_keras.serving import rest
from sfd_keras.serving.layout import FORMAT_VERSION, MAX_BATCH_SCENES
from sfd_keras.serving.offer import PRESENCE_THRESHOLD, Offer, gridless_name
from sfd_keras.store import catalogue
from sfd_keras.store.card import model_name

#: The methods that a server runs.
SERVED_METHODS = ("hybrid", "network", "gridless")
#: The upper limit on a timeout, a day in seconds. A socket refuses a huge timeout.
_MAX_TIMEOUT_SECONDS = 86_400.0
#: The limit on how often a session starts again on another version of its model.
_MAX_RESTARTS = 3


def predict(url: str, signature: str, inputs: dict[str, Any], timeout: float) -> Any:
    """Call one of a model's signatures, and return its outputs by name as the server sent them.

    Args:
        url: The address of the model, or of one of its versions.
        signature: The signature's name, such as "serving_default".
        inputs: Its inputs by name, each a nested list with one entry for each row.
        timeout: How long to wait for the answer, in seconds.
    """
    body = {"signature_name": signature, "inputs": inputs}
    return rest.exchange(f"{url}:predict", timeout, body).get("outputs")


def foreign_model_error(url: str) -> InputError:
    """Return the error for an answer that no export of sfd would give.

    Args:
        url: The address of the model that answered.
    """
    return InputError(f"{url} does not answer as an sfd model does; export it with 'sfd export'")


def checked_timeout(timeout: float) -> float:
    """Return a wait in seconds that a socket can take.

    Args:
        timeout: The wait that the user asked for, in seconds. It must be above zero.
    """
    return min(checked_positive(timeout, "the timeout", "seconds"), _MAX_TIMEOUT_SECONDS)


def server_url(url: str) -> str:
    """Return the checked URL of a server, or of one of its models, versions or labels.

    Args:
        url: The address as the user gave it. A ":predict" at its end is dropped.
    """
    return rest.checked_url(url).removesuffix(":predict")


def names_model(url: str) -> bool:
    """Return whether a URL is a model's, and not just a server's.

    Args:
        url: An address from ``server_url``.
    """
    return "/v1/models/" in url


def version_url_of(url: str, timeout: float) -> str:
    """Return the URL of the version that a model's URL stands for at this moment.

    Args:
        url: The address of a model, or of one of its versions or labels.
        timeout: How long to wait for each answer, in seconds.
    """
    version = rest.meant_version(url, timeout)
    if version is None:
        raise InputError(f"{url} has no version ready; wait, or see the log that sfd serve names")
    server, _, path = url.partition("/v1/models/")
    name = path.split("/")[0]
    return f"{server}/v1/models/{name}/versions/{version}"


def fetch_facts(url: str, timeout: float) -> dict[str, Any]:
    """Return the outputs of a model's ``describe`` signature by name. A later format is refused.

    Args:
        url: The address of the model, or of one of its versions.
        timeout: How long to wait for the answer, in seconds.
    """
    outputs = predict(url, "describe", {"query": [0.0]}, timeout)
    try:
        facts = {name: rows[0] for name, rows in outputs.items()}
        if facts["format_version"] <= FORMAT_VERSION:
            return facts
    except (AttributeError, LookupError, TypeError):
        raise foreign_model_error(url) from None
    raise InputError(f"{url} was exported by a later sfd; upgrade sfd")


def _fetch_offer(url: str, timeout: float) -> Offer:
    """Return the array, region, band and source count that the model at a URL serves."""
    facts = fetch_facts(url, timeout)
    if "most_samples" in facts:
        raise InputError(f"{url} takes recordings, and this is one frequency; name another model")
    try:
        return Offer.from_facts(facts)
    except (LookupError, TypeError, ValueError):
        raise foreign_model_error(url) from None


@dataclass(frozen=True, eq=False)
class ModelRequirements:
    """The requirements that a served model must meet to answer the user's request."""

    method: str  #: One of ``SERVED_METHODS``, or "auto" for any of them.
    microphones: np.ndarray  #: The microphones' positions in m, (M, 3).
    frequency: float  #: The frequency in Hz, by which models are named.
    k: float  #: The wavenumber in rad/m, which the model's band must contain.
    sources: int  #: The number of sources.
    region: Region | None  #: Where the sources are sought, or None to take the model's region.
    table: str | None = None  #: The hash of the table of transfer functions, if there is one.
    #: Whether the user gave the number of sources. If not, a local fit has found it.
    is_count_stated: bool = True

    def _trained_names(self, sources: int | None) -> list[str]:
        """Return the possible names of models for a count. None gives the models that count."""
        # A tone's measured frequency is slightly off the model's, so a rounded one is tried too.
        # These names are only guesses, and ``objection_to`` decides whether a model suits.
        rounded_frequency = float(f"{self.frequency:.4g}")
        frequencies = dict.fromkeys([self.frequency, rounded_frequency])
        if self.table:
            return [model_name("network", hertz, sources, "transfer") for hertz in frequencies]

        # A band's model is named after its ends, so the bands of the local models are tried.
        cards = [model.card for model in catalogue.available()]
        bands = [
            card.setup.band
            for card in cards
            if card.setup.is_band and card.finds(sources) and card.setup.holds(self.frequency)
        ]
        frequency_names = [model_name("network", hertz, sources) for hertz in frequencies]
        band_names = [model_name("network", band, sources) for band in bands]
        return frequency_names + band_names

    def model_names(self) -> list[str]:
        """Return the names under which a suitable model may be served, the best first."""
        # The gridless export covers only the free field.
        gridless = [] if self.table else [gridless_name(self.sources)]
        if self.method == "gridless" and gridless:
            return gridless

        # A model that counts is the last resort, unless the networks are to find the count.
        fixed_count = self._trained_names(self.sources)
        counting = self._trained_names(None)
        if self.method == "network" and not self.is_count_stated:
            names = counting + fixed_count
        elif self.method == "auto":
            names = fixed_count + gridless + counting
        else:
            names = fixed_count + counting
        return list(dict.fromkeys(names))

    def objection_to(self, offer: Offer) -> str | None:
        """Return why a model does not suit, with the remedy, or None if it does suit.

        Args:
            offer: What the model is for. The text is worded to follow that model's URL.
        """
        if offer.table != self.table:
            return "is for other surroundings; give the --transfer that it was trained on, if any"
        if offer.counts and self.is_count_stated and self.sources > offer.sources:
            return f"finds up to {offer.sources} sources; export one for this --sources"
        if not offer.counts and offer.sources != self.sources:
            return f"finds {offer.sources} source(s); give that as --sources"
        wants_gridless = self.method == "gridless"
        if self.method != "auto" and offer.is_gridless != wants_gridless:
            return f"does not run {self.method}; export a model that does, or drop --server"
        mismatch = offer.mismatch(self.microphones, self.k, self.region)
        if mismatch is None:
            return None
        return f"is for {mismatch}; export your own, or drop --server"


def _not_exported_error(url: str, wanted: ModelRequirements) -> InputError:
    """Return the error for a server that has no model under any of the names that were tried."""
    option = "--method gridless" if wanted.method == "gridless" else f"--freq {wanted.frequency:g}"
    return InputError(
        f"there is no model for this at {url}; export one with 'sfd export {option} "
        f"--sources {wanted.sources}'"
    )


def _default_method(offer: Offer) -> str:
    """Return the method that a model's default signature runs."""
    if offer.is_gridless:
        return "gridless"
    return "network" if offer.counts else "hybrid"


def _likeliest_positions(
    positions: np.ndarray, presence: np.ndarray, count: int | None
) -> np.ndarray:
    """Return the positions that are likeliest to be sources, (B, count, 3).

    Args:
        positions: The positions that a model which counts has given, in m, (B, S, 3).
        presence: How likely each is to be a source, (B, S).
        count: How many to keep. With None there is one scene, and its present sources are kept.
    """
    if count is None:
        count = int((presence[0] > PRESENCE_THRESHOLD).sum())
    order = np.argsort(-presence, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(positions, order[..., None], axis=1)


@dataclass(frozen=True, eq=False)
class ServedModel:
    """A model on a server, pinned to one version so that a roll-out cannot change it."""

    url: str  #: The address of the version.
    offer: Offer  #: What the model is for.
    method: str  #: Which of ``SERVED_METHODS`` it is asked to run.
    timeout: float  #: How long to wait for each answer, in seconds.
    count: int | None = None  #: How many sources the user has asked for, if any.

    @classmethod
    def connect(cls, url: str, wanted: ModelRequirements, timeout: float) -> "ServedModel":
        """Return the first model on a server that suits a request.

        Args:
            url: The address of the server, or of one of its models, versions or labels.
            wanted: What the model must be for.
            timeout: How long to wait for each answer, in seconds.
        """
        timeout = checked_timeout(timeout)
        url = server_url(url)

        # A server does not list its models, so each likely name is tried in turn.
        guessed_urls = [f"{url}/v1/models/{name}" for name in wanted.model_names()]
        model_urls = [url] if names_model(url) else guessed_urls
        objections = []
        for model_url in model_urls:
            try:
                version_url = version_url_of(model_url, timeout)
            except rest.NotServed:
                continue
            offer = _fetch_offer(version_url, timeout)
            objection = wanted.objection_to(offer)
            if not objection:
                method = _default_method(offer) if wanted.method == "auto" else wanted.method
                count = wanted.sources if wanted.is_count_stated else None
                return cls(version_url, offer, method, timeout, count)
            objections.append(f"{version_url} {objection}")

        # The user is told what is wrong with the best model that was there.
        if objections:
            raise InputError(objections[0])
        raise _not_exported_error(url, wanted)

    def locate(self, data: np.ndarray, k: float) -> np.ndarray:
        """Return the positions that the server finds, (B, S, 3) in m.

        Args:
            data: The complex pressures, (B, K, M). Only the gridless export takes K above 1.
            k: Their wavenumber in rad/m.
        """
        # The signatures for one snapshot take pressures with no axis for the snapshots.
        if data.shape[1] > 1:
            signature = "snapshots"
        else:
            signature = "network" if self.method == "network" else "serving_default"
            data = data[:, 0]

        # The scenes are sent in batches.
        parts = []
        for first in range(0, len(data), MAX_BATCH_SCENES):
            rows = data[first : first + MAX_BATCH_SCENES]
            outputs = predict(self.url, signature, self._inputs(rows, k), self.timeout)
            positions, valid = self._read_outputs(outputs, len(rows))
            if not valid.all():
                scene = first + valid.argmin()
                raise InputError(
                    f"{self.url} found no answer for scene {scene}; check its pressures"
                )
            parts.append(positions)
        return np.concatenate(parts)

    def _inputs(self, pressures: np.ndarray, k: float) -> dict[str, Any]:
        """Return a request's inputs for a batch of complex pressures at one wavenumber."""
        inputs = {"pressure": to_pairs(pressures).tolist()}
        if self.offer.takes_frequency:
            # This frequency has the right wavenumber at the model's own speed of sound.
            hertz = float(k * self.offer.site.speed_of_sound / (2 * np.pi))
            inputs["frequency"] = [hertz] * len(pressures)
        return inputs

    def _read_outputs(self, outputs: Any, row_count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return an answer's positions, (B, S, 3) in m, and whether each row is valid, (B,)."""
        sources = self.offer.sources
        try:
            positions = np.array(outputs["positions"], float).reshape(row_count, sources, 3)
            if self.offer.counts:
                presence = np.array(outputs["presence"], float).reshape(row_count, sources)
                positions = _likeliest_positions(positions, presence, self.count)
            valid = np.array(outputs["valid"], bool).reshape(row_count)
        except (LookupError, TypeError, ValueError):
            raise foreign_model_error(self.url) from None
        valid &= np.isfinite(positions).all(axis=(1, 2))
        return positions, valid


@dataclass(eq=False)
class Session:
    """A connection to a model, which moves to another version if the one in use is unloaded."""

    url: str  #: The address that the user gave.
    wanted: ModelRequirements  #: What any next version must be for.
    model: ServedModel  #: The version in use.
    warnings: list[str] = field(default_factory=list)  #: A line for each change of the version.

    def locate(self, data: np.ndarray, k: float) -> np.ndarray:
        """Return the positions that the server finds, (B, S, 3) in m, all by one version.

        Args:
            data: The complex pressures, (B, K, M).
            k: Their wavenumber in rad/m.
        """
        while True:
            try:
                return self.model.locate(data, k)
            except rest.NotServed:
                # A roll-out has unloaded the version, so all scenes are sent to its successor.
                unloaded = self.model
                self.model = ServedModel.connect(self.url, self.wanted, unloaded.timeout)
                if self.model.url == unloaded.url or len(self.warnings) >= _MAX_RESTARTS:
                    raise
                self.warnings.append(
                    f"{unloaded.url} was unloaded during the call, so started again on "
                    f"{self.model.url}"
                )
