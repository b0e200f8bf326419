"""``sfd.decompose``, the way in, and the one type that it returns."""

import dataclasses
from pathlib import Path
from typing import Any

from sfd_keras.common import claims, files
from sfd_keras.common.errors import InputError
from sfd_keras.output.drawing import FORMATS, draw
from sfd_keras.output.photo import read_photo
from sfd_keras.output.table import table
from sfd_keras.pipeline.decompose import answer
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Result


class Decomposition(Result):
    """Point sources, strongest first. For B scenes, per-scene values gain a leading axis B."""

    def __repr__(self) -> str:
        """Return the table that ``sfd decompose`` prints, which a notebook then shows."""
        if self.positions.ndim == 3:
            scenes, sources, _ = self.positions.shape
            return f"Decomposition of {scenes} scenes into {sources} source(s), by {self.method}"
        return table(self).rstrip()

    @claims.run()
    def plot(
        self,
        path: str | Path | None = None,
        force: bool = False,
        *,
        photo: str | Path | None = None,
        photo_area: Any = None,
    ) -> Any:
        """Draw a single scene, as ``--plot`` does. Returns Matplotlib's figure, or None for a page.

        ``path`` ends in .png, .pdf, .svg or .html, and is replaced only with ``force``. Without it
        nothing is written. ``photo`` is a picture of the source plane to draw the maps on, and
        ``photo_area`` its edges in m: ((left, right), (bottom, top)).
        """
        if self.positions.ndim == 3:
            raise InputError("a batch cannot be drawn; decompose one of its scenes")
        if path is not None:
            files.check_writable(path := Path(path), force, FORMATS)
        return draw(self, path, photo=read_photo(photo, photo_area))


def public(result: Result) -> Decomposition:
    """The same data as the public type."""
    return Decomposition(**{f.name: getattr(result, f.name) for f in dataclasses.fields(result)})


def decompose(
    pressure: Any,
    microphones: Any = None,
    frequency: float | None = None,
    sources: int | None = None,
    region: Any = None,
    speed_of_sound: float | None = None,
    method: str = "auto",
    *,
    propagation: Any = None,
    transfer: str | Path | None = None,
    background: Any = "auto",
    directivity: int | str = "auto",
    models: str | Path | None = None,
    server: str | None = None,
    timeout: float = 30.0,
) -> Decomposition:
    """Find the point sources behind the sound at a microphone array.

    Args:
        pressure: Complex peak pressures in Pa, with time going as exp(+jωt): (M,), or (B, M) for
            B independent scenes. Or a ``Measurement``, which brings its own array and frequency.
        microphones: (M, 3) positions in m.
        frequency: In Hz.
        sources: How many to find. None estimates the count, for a single scene.
        region: Where to look: ((x0, x1), (y0, y1), (z0, z1)) in m, or a ``Ball``. By default it
            is the trained model's where one is used, and otherwise the likeliest of those that suit
            the array.
        speed_of_sound: In m/s. By default the measurement's own, the table's, or else 343.
        method: "auto" takes "broadband" for sound that comes and goes, "hybrid" where the count
            is given and a model is trained for just this problem, and "gridless" otherwise.
            "network" is the two networks alone, for a recording on any array too.
            docs/methods.md lists the rest.
        propagation: ``RigidSphere()``, ``Walls(...)``, ``UniformFlow(...)``, or any object with
            ``transfer(sources, receivers, wavenumber)``. By default the free field, or a rigid
            sphere where the microphones lie on one and it predicts them better.
        transfer: A file of transfer functions from many places, which is then the propagation.
        background: What else is heard: "white" noise, a "diffuse" field such as a room's, noise
            of their own in the "channels", or a ``Measurement`` of the background alone. "auto"
            stays with "white" unless another is clearly likelier.
        directivity: The highest multipole order that a source may have, up to 3. Each gets the
            lowest that will do. "auto" allows all that the array can tell, and for a batch none.
        models: A folder of trained models, looked in before the shipped ones. By default
            ``./saved_models``.
        server: The URL of a TF Serving instance that is to find the positions.
        timeout: How long to wait for each of the server's answers, in seconds.

    Raises:
        InputError: If the input cannot be used. The message names the cause and the remedy.
    """
    request = Request.create(
        pressure,
        microphones,
        frequency,
        sources,
        region,
        speed_of_sound,
        propagation,
        method,
        background,
        directivity,
        transfer,
    )
    return public(answer(request, models, server, timeout))
