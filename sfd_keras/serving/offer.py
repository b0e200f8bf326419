"""What a served model is for, as its ``describe`` signature says. No TensorFlow is imported."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel, array_model_of
from sfd_keras.acoustics.arrays import array_of, as_microphones, same_array
from sfd_keras.acoustics.regions import Ball, DoaRegion, Region, as_region, same_region
from sfd_keras.acoustics.units import wavenumber
from sfd_keras.serving.layout import FORMAT_VERSION

#: A frequency may miss the band by this share.
SLACK = 1e-4


def gridless_name(sources: int) -> str:
    """The served name of the gridless export."""
    return f"sfd_gridless_{sources}src"


@dataclass(frozen=True, eq=False)
class Offer:
    """A model for one frequency has that twice as its ``band``."""

    site: ArrayModel
    band: tuple[float, float]  #: in Hz
    sources: int
    is_gridless: bool
    counts: bool = False  #: whether it finds the count too, up to ``sources``
    table: str | None = None  #: the digest of the transfer functions that it holds

    @property
    def wavenumbers(self) -> tuple[float, float]:
        """The band's ends in rad/m."""
        low, high = (wavenumber(hertz, self.site.speed_of_sound) for hertz in self.band)
        return low, high

    @property
    def takes_frequency(self) -> bool:
        """Whether each row comes with its own."""
        return self.is_gridless or self.band[0] < self.band[1]

    def facts(self) -> dict[str, Any]:
        """The outputs of ``describe``, as NumPy values."""
        region = self.site.region
        facts = {
            "format_version": np.int32(FORMAT_VERSION),
            "sources": np.int32(self.sources),
            "speed_of_sound_m_s": np.float64(self.site.speed_of_sound),
            "microphones_m": self.site.microphones,
            "region_bounds_m": region.bounds,
            "region_is_ball": np.bool_(isinstance(region, Ball)),
        }
        if isinstance(region, DoaRegion):
            facts["region_inner_radius_m"] = np.float64(region.inner)
        if self.counts:
            facts["counts"] = np.bool_(True)
        if self.table:
            facts["table"] = np.str_(self.table)
        if self.is_gridless:
            return {**facts, "band_hz": np.array(self.band, float)}
        if self.takes_frequency:
            return {**facts, "band_hz": np.array(self.band, float), "is_trained": np.bool_(True)}
        return {**facts, "frequency_hz": np.float64(self.band[0])}

    @classmethod
    def from_facts(cls, facts: dict[str, Any]) -> "Offer":
        """The inverse of ``facts``."""
        low, high = np.array(facts["region_bounds_m"], float)
        region = as_region(np.column_stack([low, high]))
        if facts["region_is_ball"]:
            ball = tuple((low + high) / 2), (high - low)[0] / 2
            inner = facts.get("region_inner_radius_m")
            region = DoaRegion(*ball, float(inner)) if inner else Ball(*ball)
        array = array_of(as_microphones(facts["microphones_m"]))
        site = array_model_of(array, region, speed_of_sound=float(facts["speed_of_sound_m_s"]))
        first, last = map(float, facts.get("band_hz") or [facts["frequency_hz"]] * 2)
        return cls(
            site,
            (first, last),
            int(facts["sources"]),
            "band_hz" in facts and "is_trained" not in facts,
            bool(facts.get("counts")),
            facts.get("table"),
        )

    def mismatch(self, microphones: np.ndarray, k: float, region: Region | None) -> str | None:
        """What it is for, where that is not this array, wavenumber and region (None: any)."""
        site, (low, high) = self.site, self.wavenumbers
        if not same_array(site.microphones, microphones):
            return f"another array, of {len(site.array)} microphones, all in use"
        if region is not None and not same_region(site.region, region):
            return f"the {site.region}"
        if not math.isclose(k, min(max(k, low), high), rel_tol=SLACK):
            hertz = " to ".join(f"{each:g}" for each in dict.fromkeys(self.band))
            return f"{hertz} Hz at {site.speed_of_sound:g} m/s"
        return None
