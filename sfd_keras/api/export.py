"""``sfd.export``."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel, array_model_of
from sfd_keras.acoustics.arrays import array_of, checked_count, paper_array
from sfd_keras.acoustics.propagation import as_propagation
from sfd_keras.acoustics.regions import PAPER_REGION, as_region
from sfd_keras.acoustics.setup import check_scale
from sfd_keras.acoustics.units import SPEED_OF_SOUND, wavenumber
from sfd_keras.api.settings import counts_of
from sfd_keras.common import claims, files
from sfd_keras.common.errors import InputError, listed, numeric, positive
from sfd_keras.io.layout import geometry
from sfd_keras.models.gaussian import Problem
from sfd_keras.serving import layout
from sfd_keras.serving.offer import Offer
from sfd_keras.solvers import lobes
from sfd_keras.store import catalogue
from sfd_keras.store.audio_models import find_audio

METHODS = ("hybrid", "gridless")
#: The default band makes the array so many wavelengths wide, unless it aliases before that.
_WAVELENGTHS = (0.25, 6.0)


def _aliases(site: ArrayModel, hertz: float) -> bool:
    k = np.array([wavenumber(hertz, site.speed_of_sound)])
    return lobes.aliases(Problem.create(site, k, np.ones((1, 1, 1, len(site.array)), complex)))


def _ends(band: Any) -> tuple[float, float]:
    ends = numeric(band, "the band")
    if ends.shape != (2,) or not 0 < ends[0] <= ends[1] < np.inf:
        raise InputError(f"the band is {band!s:.40}; give two rising frequencies above 0 Hz")
    return float(ends[0]), float(ends[1])


def _band(site: ArrayModel, band: Any) -> tuple[float, float]:
    if band is None:
        low, high = (n * site.speed_of_sound / site.array.aperture for n in _WAVELENGTHS)
        while high > 2 * low and _aliases(site, high):
            high *= 0.8
        return float(f"{low:.1g}"), float(f"{high:.2g}")
    for hertz in _ends(band):
        check_scale(site.array.aperture, wavenumber(hertz, site.speed_of_sound))
    return _ends(band)


def _offers(sources: Any, band: Any, microphones: Any, region: Any, speed: float) -> list[Offer]:
    points = geometry(microphones)
    array = array_of(paper_array() if points is None else points)
    usual = PAPER_REGION if microphones is None else None
    site = array_model_of(
        array, usual if region is None else as_region(region), speed_of_sound=speed
    )
    if "auto" in listed(sources):
        raise InputError("the gridless export needs a count; give one, or drop --method gridless")
    counts = [checked_count(count, len(site.array)) for count in listed(sources)]
    ends = _band(site, band)
    return [Offer(site, ends, count, is_gridless=True) for count in dict.fromkeys(counts)]


def exports(
    out: str | Path,
    method: str,
    freq: Any,
    sources: Any,
    models: str | Path | None,
    propagation: Any,
    background: str,
    audio: bool = False,
    **own: Any,
) -> Iterator[tuple[str, Path | None]]:
    """What was exported and where, one by one, and then warnings, which have no path."""
    folder = Path(out)
    files.check_reachable(folder)
    if method not in METHODS:
        raise InputError(f"{method!r} cannot be exported; choose from {', '.join(METHODS)}")
    if not as_propagation(propagation).is_default or background not in ("auto", "white"):
        raise InputError(
            "an export covers the free field in white noise only; for another propagation or "
            "background, call sfd.decompose in a service of your own"
        )
    if audio:
        if method != "hybrid" or any(each is not None for each in (freq, sources, *own.values())):
            raise InputError(
                "the export for recordings takes any array and count with each request; give "
                "--audio with no other option but --models"
            )
        networks = find_audio(models)
        from sfd_keras.serving.audio_export import export_audio

        yield str(networks), export_audio(networks, folder)
        yield from ((remark, None) for remark in networks.remarks)
    elif method == "hybrid":
        band = own.pop("band")
        if band is not None and freq is not None:
            raise InputError("--freq and --band exclude each other; give one")
        if any(value is not None for value in own.values()):
            raise InputError(
                "a trained model brings its own array, region, frequency and speed of sound; "
                "leave those out, or add --method gridless"
            )
        counts = None if sources is None else counts_of(sources)
        hertz = [positive(f, "the frequency", "Hz") for f in listed(500 if freq is None else freq)]
        if band is None:
            chosen = [model for f in hertz for model in catalogue.at_frequency(f, counts, models)]
        else:
            chosen = catalogue.for_band(_ends(band), counts, models)
        from sfd_keras.serving.export import export_model

        yield from ((str(model), export_model(model, folder)) for model in chosen)
        yield from dict.fromkeys((remark, None) for model in chosen for remark in model.remarks)
    else:
        if freq is not None:
            raise InputError("the gridless export takes any frequency in a band; give --band")
        speed = own.pop("speed_of_sound")
        speed = positive(SPEED_OF_SOUND if speed is None else speed, "the speed of sound", "m/s")
        offers = _offers(2 if sources is None else sources, speed=speed, **own)
        aliased = bool(offers) and _aliases(offers[0].site, offers[0].band[1])
        from sfd_keras.serving.export import export_gridless

        for offer in offers:
            what = (
                f"gridless for {offer.band[0]:g} to {offer.band[1]:g} Hz in the {offer.site.region}"
            )
            yield what, export_gridless(offer, folder)
        if aliased:
            text = "this array aliases at the band's top, where the server may take a wrong lobe"
            yield f"{text}; narrow --band or --region, or check with sfd decompose --server", None
    if warning := layout.padding_warning(folder):
        yield warning, None


@claims.run()
def export(
    out: str | Path = layout.DEFAULT_FOLDER,
    *,
    method: str = "hybrid",
    freq: Any = None,
    sources: Any = None,
    models: str | Path | None = None,
    band: tuple[float, float] | None = None,
    microphones: Any = None,
    region: Any = None,
    speed_of_sound: float | None = None,
    propagation: Any = None,
    background: str = "white",
    audio: bool = False,
) -> list[Path]:
    """Write SavedModels and their configuration for TF Serving. Returns each version's folder.

    Args:
        out: The export folder. Each model becomes the next version in it.
        method: "hybrid" exports trained models, and "gridless" the search, for any array.
        freq: For "hybrid": one frequency or several, in Hz. By default 500.
        sources: One count or several. By default all that are trained, or 2 for "gridless".
            "auto" exports the model that finds the count too.
        models: As for ``decompose``.
        band: The lowest and highest frequency in Hz, for a model that takes each row's. "hybrid"
            exports the trained model that covers it. For "gridless" it follows from the array's
            size by default.
        microphones: For "gridless": a geometry file, or (M, 3) positions in m.
        region, speed_of_sound: For "gridless", as for ``decompose``.
        propagation, background: Only the free field and white noise can be exported.
        audio: Whether to export the networks for recordings, which take samples or a WAV file.
    """
    own = {
        "band": band,
        "microphones": microphones,
        "region": region,
        "speed_of_sound": speed_of_sound,
    }
    done = list(exports(out, method, freq, sources, models, propagation, background, audio, **own))
    for text, path in done:
        if path is None:
            warnings.warn(text, stacklevel=3)  # the caller, beyond the decorator
    return [path for _, path in done if path]
