"""This module has ``sfd.export``, which writes models for TF Serving.

There are three kinds of export: trained models for snapshots (complex pressures at one frequency),
the gridless search for one array, and the networks for recordings. A "site" is an array with its
search region and propagation. An "offer" is the site, band and source count that an export serves.
"The paper" is Matsuda and Otani (2023).
"""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel, array_model_of
from sfd_keras.acoustics.arrays import array_of, checked_count, paper_array
from sfd_keras.acoustics.propagation import as_propagation
from sfd_keras.acoustics.regions import PAPER_REGION, as_region
from sfd_keras.acoustics.setup import check_scale
from sfd_keras.acoustics.units import SPEED_OF_SOUND, wavenumber
from sfd_keras.api.settings import counts_of
from sfd_keras.common import claims, files
from sfd_keras.common.errors import InputError, as_list, checked_array, checked_positive
from sfd_keras.io.layout import microphone_positions
from sfd_keras.io.setups import USUAL_FREQUENCY
from sfd_keras.models.gaussian import Problem
from sfd_keras.serving import layout
from sfd_keras.serving.offer import Offer
from sfd_keras.solvers import lobes
from sfd_keras.store import catalogue
from sfd_keras.store.audio_models import find_audio

#: The methods that can be exported.
METHODS = ("hybrid", "gridless")
#: The gridless export's default number of sources.
_DEFAULT_COUNT = 2
#: The array's width in wavelengths at the lower limit of the gridless export's default band.
_MIN_WAVELENGTHS = 0.25
#: The array's width in wavelengths at the upper limit of that band, unless it aliases there.
_MAX_WAVELENGTHS = 6.0
#: While the array aliases at the top of that band, the top is lowered by this factor.
_LOWERING_FACTOR = 0.8


class ExportMessage(NamedTuple):
    """This is a message for the user: either that a model was exported, or a warning."""

    text: str  #: What was exported, or the warning.
    folder: Path | None = None  #: The folder of the model's new version. A warning has none.


def _has_grating_lobes(site: ArrayModel, hertz: float) -> bool:
    """Return whether the array has grating lobes in its region at a frequency."""
    wavenumbers = np.array([wavenumber(hertz, site.speed_of_sound)])

    # A problem needs data, although their values do not matter here. The axes are the scenes, the
    # frequencies, the snapshots and the microphones.
    any_pressure = np.ones((1, 1, 1, len(site.array)), complex)
    return lobes.has_grating_lobes(Problem.create(site, wavenumbers, any_pressure))


def _checked_band(band: Any) -> tuple[float, float]:
    """Return the lowest and the highest frequency of the user's band, in Hz."""
    ends = checked_array(band, "the band")
    if ends.shape != (2,) or not 0 < ends[0] <= ends[1] < np.inf:
        raise InputError(f"the band is {band!s:.40}; give two rising frequencies above 0 Hz")
    return float(ends[0]), float(ends[1])


def _default_band(site: ArrayModel) -> tuple[float, float]:
    """Return the lowest and the highest frequency in Hz that suit an array's size."""
    low = _MIN_WAVELENGTHS * site.speed_of_sound / site.array.aperture
    high = _MAX_WAVELENGTHS * site.speed_of_sound / site.array.aperture

    # Lower the top until the array does not alias there. Give up once the band is narrower than an
    # octave, in which case it may still alias.
    while high > 2 * low and _has_grating_lobes(site, high):
        high *= _LOWERING_FACTOR

    # Round the ends to one and to two significant digits.
    return float(f"{low:.1g}"), float(f"{high:.2g}")


def _gridless_band(site: ArrayModel, band: Any) -> tuple[float, float]:
    """Return the ends in Hz of the user's band, checked for this array, or of the default one."""
    if band is None:
        return _default_band(site)
    ends = _checked_band(band)
    for hertz in ends:
        check_scale(site.array.aperture, wavenumber(hertz, site.speed_of_sound))
    return ends


def _gridless_offers(
    sources: Any, band: Any, microphones: Any, region: Any, speed_of_sound: float | None
) -> list[Offer]:
    """Return what the gridless export is to serve, with an entry for each source count."""
    speed = SPEED_OF_SOUND if speed_of_sound is None else speed_of_sound
    speed = checked_positive(speed, "the speed of sound", "m/s")
    points = microphone_positions(microphones)
    array = array_of(paper_array() if points is None else points)

    # The paper's array has the paper's region. For any other, None gives the array's default.
    default_region = PAPER_REGION if microphones is None else None
    search_region = default_region if region is None else as_region(region)
    site = array_model_of(array, search_region, speed_of_sound=speed)

    stated_counts = as_list(_DEFAULT_COUNT if sources is None else sources)
    if "auto" in stated_counts:
        raise InputError("the gridless export needs a count; give one, or drop --method gridless")
    counts = [checked_count(count, len(site.array)) for count in stated_counts]
    ends = _gridless_band(site, band)
    return [Offer(site, ends, count, is_gridless=True) for count in dict.fromkeys(counts)]


def _export_searches(folder: Path, offers: list[Offer]) -> Iterator[ExportMessage]:
    """Export the gridless search for each offer, and then warn if the array aliases."""
    # The offers differ only in their counts, so the first stands for all.
    is_aliased = False
    if offers:
        _, highest_hz = offers[0].band
        is_aliased = _has_grating_lobes(offers[0].site, highest_hz)
    from sfd_keras.serving.export import export_gridless  # imports TensorFlow

    for offer in offers:
        low, high = offer.band
        description = f"gridless for {low:g} to {high:g} Hz in the {offer.site.region}"
        yield ExportMessage(description, export_gridless(offer, folder))
    if is_aliased:
        yield ExportMessage(
            "this array aliases at the band's top, where the server may take a wrong lobe; "
            "narrow --band or --region, or check with sfd decompose --server"
        )


def _export_trained_models(
    folder: Path, freq: Any, band: Any, sources: Any, models: str | Path | None
) -> Iterator[ExportMessage]:
    """Export the trained models for some frequencies or for a band, and then give their remarks."""
    counts = None if sources is None else counts_of(sources)
    if band is None:
        stated = as_list(USUAL_FREQUENCY if freq is None else freq)
        frequencies = [checked_positive(hertz, "the frequency", "Hz") for hertz in stated]
        chosen = []
        for hertz in frequencies:
            chosen += catalogue.at_frequency(hertz, counts, models)
    else:
        chosen = catalogue.for_band(_checked_band(band), counts, models)
    from sfd_keras.serving.export import export_model  # imports TensorFlow

    for model in chosen:
        yield ExportMessage(str(model), export_model(model, folder))

    # A remark is what the user should know about the choice of a model, as when a shipped one
    # scores better. A remark that several models share is given once.
    remarks = [remark for model in chosen for remark in model.remarks]
    for remark in dict.fromkeys(remarks):
        yield ExportMessage(remark)


def _export_audio_model(folder: Path, models: str | Path | None) -> Iterator[ExportMessage]:
    """Export the networks for recordings, and then give any remarks on their choice."""
    model = find_audio(models)
    from sfd_keras.serving.audio_export import export_audio  # imports TensorFlow

    yield ExportMessage(str(model), export_audio(model, folder))
    for remark in model.remarks:
        yield ExportMessage(remark)


def run_exports(
    out: str | Path,
    *,
    method: str,
    freq: Any,
    sources: Any,
    models: str | Path | None,
    band: Any,
    microphones: Any,
    region: Any,
    speed_of_sound: float | None,
    propagation: Any,
    background: str,
    audio: bool,
) -> Iterator[ExportMessage]:
    """Do the work of ``export``, which describes the arguments and their defaults in full.

    Args:
        out: The export folder.
        method: One of ``METHODS``.
        freq: The trained models' frequencies in Hz, or None.
        sources: One source count or several, or None.
        models: The folder of the user's own models, or None.
        band: The lowest and the highest frequency in Hz, or None.
        microphones: The gridless search's array, or None.
        region: The gridless search's region, or None.
        speed_of_sound: The gridless search's speed in m/s, or None.
        propagation: Any but the free field is refused.
        background: Any but "white" and "auto" is refused.
        audio: Whether to export the networks for recordings.

    Yields:
        A message for each model as soon as it is written, and then one for each warning.
    """
    folder = Path(out)
    files.check_reachable(folder)
    if method not in METHODS:
        raise InputError(f"{method!r} cannot be exported; choose from {', '.join(METHODS)}")
    if not as_propagation(propagation).is_default or background not in ("auto", "white"):
        raise InputError(
            "an export covers the free field in white noise only; for another propagation or "
            "background, call sfd.decompose in a service of your own"
        )

    # Each kind of export refuses the options that belong to the others, except that the gridless
    # search ignores ``models``.
    is_site_given = any(value is not None for value in (microphones, region, speed_of_sound))
    if audio:
        is_model_named = any(value is not None for value in (freq, sources, band))
        if method != "hybrid" or is_model_named or is_site_given:
            raise InputError(
                "the export for recordings takes any array and count with each request; give "
                "--audio with no other option but --models"
            )
        yield from _export_audio_model(folder, models)
    elif method == "hybrid":
        if band is not None and freq is not None:
            raise InputError("--freq and --band exclude each other; give one")
        if is_site_given:
            raise InputError(
                "a trained model brings its own array, region, frequency and speed of sound; "
                "leave those out, or add --method gridless"
            )
        yield from _export_trained_models(folder, freq, band, sources, models)
    else:
        if freq is not None:
            raise InputError("the gridless export takes any frequency in a band; give --band")
        offers = _gridless_offers(sources, band, microphones, region, speed_of_sound)
        yield from _export_searches(folder, offers)

    # The user may have set the folder's batching configuration to pad requests. The server would
    # then answer a request that has too few microphones, instead of refusing it.
    padding_warning = layout.padding_warning(folder)
    if padding_warning:
        yield ExportMessage(padding_warning)


# ``claims.run`` keeps the outputs that a call claims locked against other runs until it ends.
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
    """Write SavedModels and their configuration for TF Serving, which ``sfd serve`` then starts.

    An export covers the free field in white noise, except that a model which was trained on a
    table of transfer functions takes that table with it. Any doubt, such as an array that aliases
    in the band, is issued as a Python warning.

    Args:
        out: The export folder, by default ``saved_models/export``. Each model becomes the next
            version in it. Your edits to its configuration files are kept.
        method: "hybrid" exports trained models, each followed by a fit that refines its positions.
            "gridless" exports the search, which needs no training and so serves any array.
        freq: For "hybrid", one frequency or several, in Hz. By default it is 500.
        sources: One source count or several. By default they are all that are trained, or 2 for
            "gridless". For "hybrid", the count "auto" exports the model that also estimates the
            number of sources.
        models: A folder of your own trained models, which come before the shipped ones. By default
            it is ``./saved_models``. "gridless" ignores it.
        band: In place of ``freq``, the lowest and the highest frequency in Hz. Each scene in a
            request then has its own frequency. "hybrid" exports the trained models that cover the
            band. For "gridless" it is by default the band in which the array is 0.25 to 6
            wavelengths wide. If the array aliases at the top of that band, the top is lowered until
            it does not, or until less than an octave is left.
        microphones: For "gridless", the array: a geometry file, a name from ``sfd arrays``, or the
            positions of its M microphones in m, (M, 3). By default it is the array of Matsuda and
            Otani (2023), with 64 microphones on an open sphere of radius 1 m.
        region: For "gridless", where to look, in m: a box ``((x0, x1), (y0, y1), (z0, z1))`` or a
            ``Ball``. By default it is a ball of radius 0.8 m for the default array, or else a
            region that suits your array.
        speed_of_sound: For "gridless", the speed in m/s. By default it is 343.
        propagation: Only the free field can be exported, so any other propagation is refused.
        background: Only "white" noise can be exported. "auto" stands for it here, and any other
            background is refused.
        audio: Whether to export the networks for recordings instead. Each request to them brings
            its samples or a WAV file, and its own array. They take no option but ``models``.

    Returns:
        The folder of each model's new version.
    """
    steps = run_exports(
        out,
        method=method,
        freq=freq,
        sources=sources,
        models=models,
        band=band,
        microphones=microphones,
        region=region,
        speed_of_sound=speed_of_sound,
        propagation=propagation,
        background=background,
        audio=audio,
    )
    messages = list(steps)

    # A warning points at the caller's line, which is one stack frame beyond the decorator.
    for message in messages:
        if message.folder is None:
            warnings.warn(message.text, stacklevel=3)
    return [message.folder for message in messages if message.folder is not None]
