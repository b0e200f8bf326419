"""The description of a served model for pressures at one frequency. No TensorFlow is imported.

A model's *offer* is its array, region, band and number of sources. The export writes the offer as
*facts*, which are the outputs of its ``describe`` signature, and the client reads it back.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel, array_model_of
from sfd_keras.acoustics.arrays import array_of, as_microphones, same_array
from sfd_keras.acoustics.regions import Ball, DoaRegion, Region, as_region, same_region
from sfd_keras.acoustics.units import wavenumber
from sfd_keras.serving.layout import FORMAT_VERSION

#: The relative tolerance by which a frequency may lie outside a model's band.
BAND_TOLERANCE = 1e-4
#: The threshold on a source's presence (the probability that it is real), for a model that also
#: estimates the number of sources.
PRESENCE_THRESHOLD = 0.5


def gridless_name(sources: int) -> str:
    """Return the name under which the gridless export is served.

    Args:
        sources: The number of sources that it finds.
    """
    return f"sfd_gridless_{sources}src"


def _region_from_facts(facts: dict[str, Any]) -> Region:
    """Return the region that a model's facts describe."""
    low, high = np.array(facts["region_bounds_m"], float)
    box = as_region(np.column_stack([low, high]))
    if not facts["region_is_ball"]:
        return box

    # A ball is stated by its bounding box, and by the radius of any core that is left out.
    centre = tuple((low + high) / 2)
    radius = (high - low)[0] / 2
    inner_radius = facts.get("region_inner_radius_m")
    if inner_radius:
        return DoaRegion(centre, radius, float(inner_radius))
    return Ball(centre, radius)


@dataclass(frozen=True, eq=False)
class Offer:
    """The array, region, band and number of sources that a served model is for."""

    site: ArrayModel  #: The array, the region, the propagation and the speed of sound.
    #: The lowest and the highest frequency in Hz. For a model at one frequency they are equal.
    band: tuple[float, float]
    sources: int  #: How many positions it gives for each scene.
    is_gridless: bool  #: Whether it is the search alone, and no trained model.
    counts: bool = False  #: Whether it finds the number of sources too, up to ``sources``.
    table: str | None = None  #: The hash of its table of transfer functions, if it has one.

    @property
    def wavenumbers(self) -> tuple[float, float]:
        """The wavenumbers at the band's two ends, in rad/m."""
        low_hz, high_hz = self.band
        speed = self.site.speed_of_sound
        return wavenumber(low_hz, speed), wavenumber(high_hz, speed)

    @property
    def takes_frequency(self) -> bool:
        """Whether each row of a request comes with a frequency of its own."""
        low_hz, high_hz = self.band
        return self.is_gridless or low_hz < high_hz

    def facts(self) -> dict[str, Any]:
        """Return the outputs of the ``describe`` signature by name, as NumPy values."""
        region = self.site.region
        facts = {
            "format_version": np.int32(FORMAT_VERSION),
            "sources": np.int32(self.sources),
            "speed_of_sound_m_s": np.float64(self.site.speed_of_sound),
            "microphones_m": self.site.microphones,
            "region_bounds_m": region.bounds,
            "region_is_ball": np.bool_(isinstance(region, Ball)),
        }

        # These facts are given only where they apply.
        if isinstance(region, DoaRegion):
            facts["region_inner_radius_m"] = np.float64(region.inner)
        if self.counts:
            facts["counts"] = np.bool_(True)
        if self.table:
            facts["table"] = np.str_(self.table)

        # A band with no ``is_trained`` marks the gridless export.
        if self.is_gridless:
            return {**facts, "band_hz": np.array(self.band, float)}
        if self.takes_frequency:
            return {**facts, "band_hz": np.array(self.band, float), "is_trained": np.bool_(True)}
        return {**facts, "frequency_hz": np.float64(self.band[0])}

    @classmethod
    def from_facts(cls, facts: dict[str, Any]) -> "Offer":
        """Return the offer that a served model describes. Its ``site`` has a free field.

        Args:
            facts: One row of the outputs of ``describe`` by name, as plain numbers and lists.
        """
        region = _region_from_facts(facts)
        array = array_of(as_microphones(facts["microphones_m"]))
        site = array_model_of(array, region, speed_of_sound=float(facts["speed_of_sound_m_s"]))
        band_ends = facts.get("band_hz") or [facts["frequency_hz"]] * 2
        low_hz, high_hz = map(float, band_ends)
        return cls(
            site=site,
            band=(low_hz, high_hz),
            sources=int(facts["sources"]),
            is_gridless="band_hz" in facts and "is_trained" not in facts,
            counts=bool(facts.get("counts")),
            table=facts.get("table"),
        )

    def mismatch(self, microphones: np.ndarray, k: float, region: Region | None) -> str | None:
        """Compare the offer with a request's array, wavenumber and region.

        Args:
            microphones: The positions of the request's M microphones in m, (M, 3).
            k: The request's wavenumber in rad/m.
            region: The request's region, or None if any will do.

        Returns:
            What the model is for instead, worded to follow "is for". None if all three suit.
        """
        site = self.site
        lowest_k, highest_k = self.wavenumbers
        if not same_array(site.microphones, microphones):
            return f"another array, of {len(site.array)} microphones, all in use"
        if region is not None and not same_region(site.region, region):
            return f"the {site.region}"
        nearest_in_band = min(max(k, lowest_k), highest_k)
        if not math.isclose(k, nearest_in_band, rel_tol=BAND_TOLERANCE):
            band_text = " to ".join(f"{hertz:g}" for hertz in dict.fromkeys(self.band))
            return f"{band_text} Hz at {site.speed_of_sound:g} m/s"
        return None
