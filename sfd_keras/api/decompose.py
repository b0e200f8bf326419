"""This module has ``sfd.decompose``, which finds the sources, and the type that it returns."""

import dataclasses
from pathlib import Path
from typing import Any

from sfd_keras.common import claims, files
from sfd_keras.common.errors import InputError
from sfd_keras.output.drawing import FORMATS, draw
from sfd_keras.output.photo import read_photo
from sfd_keras.output.table import table
from sfd_keras.pipeline.decompose import decompose_request
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Result


class Decomposition(Result):
    """This holds the point sources that were found, with their errors and the reasons for doubt.

    The strongest source comes first. For a whole recording or impulse responses, reflections come
    last. If ``separate`` was given directions, their sources lead. Printed, or in a notebook, the
    result shows as the table of ``sfd decompose``.

    In the shapes, S counts the sources, M the microphones and F the frequencies. For a batch of B
    scenes, each value that belongs to a scene gains a leading axis B.

    The attributes below are stored. Properties and methods derive the rest from them:

    - Location: ``position_std``, ``azimuth_deg``, ``elevation_deg``, ``range_m``,
      ``direction_std_deg`` and ``extent_m``.
    - Levels: ``amplitudes``, ``levels_db``, ``spectra_db``, ``level_dba``, ``total_dba``,
      ``share``, ``third_octaves_hz``, ``third_octaves_db`` and ``third_octaves_unexplained``.
    - Radiation: ``order``, ``sound_power_db``, ``sound_power_dba`` and ``intensity``.
    - The field: ``field``, ``held_out_db`` and ``propagation``.

    Attributes:
        positions: The sources' positions in m, (S, 3).
        position_covariance: The covariance of each position in m², (S, 3, 3).
        activity_s: For ``broadband`` and the networks for recordings, each source's turns: an
            (n, 2) array of the times in seconds from and until which it sounds. A steady source
            has one turn.
        presence: For a recording, the networks' probability that each source is real, (S,). It is
            NaN for a source that only a fit found. Other data give None.
        reflection_of: For a single scene, a list with an entry for each source. A reflection has
            the number of the source that it is a reflection of, counted from 1, and a direct sound
            has None.
        delay_s: For impulse responses, the time in seconds at which each sound reaches the array's
            centre, (S,).
        explained: The sources' share of all the sound in the stated band, or else in the whole
            recording.
        misfit: Each channel's residual energy over the mean channel's energy, (M,).
        direct_to_reverberant_db: The sources' power at the microphones over that of the
            reverberation, in dB. It is None if there is no reverberation.
        warnings: The reasons to doubt the result, as lines of text.
        notes: What was chosen, and what applies to every recording of this array, as lines of text.
        method: The name of the method that ran, which is never "auto".
        model: The trained model that it used, or None.
        background: The name of the background that was allowed for, which is never "auto".
        region: The region that was searched.
        frequencies: The frequencies that were analysed, in Hz, (F,).
        speed_of_sound: The speed that was used, in m/s.
        microphones: The positions of the microphones that were used, in m, (M, 3).
        channels: The numbers of their channels, counted from 1, (M,).
        has_phase: Whether the amplitudes' phases are absolute. It is False for snapshots,
            cross-spectra and bands.
        calibrated: Whether levels are in dB re 20 µPa. If not, they are relative to the file's
            full scale, with a sample of 1 taken as 1 Pa.
    """

    def __repr__(self) -> str:
        """Return the table that ``sfd decompose`` prints, or one line for a batch."""
        if self.positions.ndim == 3:
            scenes, sources, _ = self.positions.shape
            return f"Decomposition of {scenes} scenes into {sources} source(s), by {self.method}"
        return table(self).rstrip()

    # ``claims.run`` keeps the file locked against other runs until the call ends.
    @claims.run()
    def plot(
        self,
        path: str | Path | None = None,
        force: bool = False,
        *,
        photo: str | Path | None = None,
        photo_area: Any = None,
    ) -> Any:
        """Draw the sources of a single scene, as ``sfd decompose --plot`` does.

        Args:
            path: The file to write. A name that ends in .png, .pdf or .svg gives a still plot, and
                one that ends in .html gives a page that works offline. None writes nothing.
            force: Whether to replace that file if it exists.
            photo: The file of a photograph to put under the maps. Take it from the array's centre.
            photo_area: The photograph's edges in the plane of the sources, in m and in the array's
                coordinates: ``((left, right), (bottom, top))``. The picture is never mirrored, so
                if x runs from right to left in it, give a larger value for the left edge than for
                the right one.

        Returns:
            Matplotlib's figure, or None for a page.
        """
        if self.positions.ndim == 3:
            raise InputError("a batch cannot be drawn; decompose one of its scenes")
        if path is not None:
            path = Path(path)
            files.check_writable(path, force, FORMATS)
        return draw(self, path, photo=read_photo(photo, photo_area))


def as_decomposition(result: Result) -> Decomposition:
    """Return a result as the public type, which can also print and draw itself.

    Args:
        result: What the pipeline found. Its arrays are shared, and not copied.
    """
    values = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    return Decomposition(**values)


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
    """Find the point sources behind the sound at an array of M microphones.

    Start with no options. For an option that you do not state, the alternatives are tried, and the
    result's ``notes`` say which was chosen. An option that you state is obeyed. A "snapshot" is one
    complex pressure for each microphone, at one frequency.

    A propagation of your own is any object with a method
    ``transfer(sources, receivers, wavenumber)``. It gets S source positions (..., S, 3) and the
    receivers' positions (M, 3), both in m, and one wavenumber in rad/m as a float. It returns the
    complex transfer functions (..., S, M), which in a free field would be exp(-jkd) / (4πd) at a
    distance d. The object may also have a method ``gradient``, which takes the same arguments and
    returns the derivatives with respect to each source's coordinates, (..., S, 3, M). Without that
    method, the derivatives come from finite differences.

    Args:
        pressure: A ``Measurement``, which brings its own array and frequencies. Or complex peak
            pressures in Pa, with time going as exp(+jωt): (M,) for one scene, or (B, M) for a batch
            of B independent scenes.
        microphones: With pressures, the microphones' positions in m, (M, 3).
        frequency: With pressures, their frequency in Hz.
        sources: How many sources to find. None estimates the count, which a batch does not allow.
        region: Where to look, in m: a box ``((x0, x1), (y0, y1), (z0, z1))``, which is a plane if
            z0 equals z1, or a ``Ball(centre, radius)``. By default it is the trained model's region
            where a model is used, and otherwise the likeliest of those that suit the array. A batch
            then gets a ball just inside an array that surrounds a volume, or the space ahead of
            any other array.
        speed_of_sound: The speed in m/s. By default it is the measurement's own, or else that of
            the ``transfer`` table, or else 343.
        method: How to find the sources. "auto" takes "broadband" for a whole recording: the
            networks find the sources, and a fit refines them. For one tone or narrow band it takes
            "hybrid" if the count is given and a model is trained for just this problem, and
            otherwise "gridless". Both end in a maximum-likelihood fit, which "hybrid" starts from
            the networks and "gridless" from a search. On a whole recording of steady sound,
            "gridless" also starts from the networks, and always fits all sources together.
            "network" is the two networks alone, also for a recording on any array. With "network",
            a steady tone goes to the networks for snapshots if you state its frequency, or if some
            are trained for its array and frequency. The rest are for comparing with Matsuda and
            Otani (2023), and ``sfd decompose --help`` lists them.
        propagation: How the sound travels: ``RigidSphere()``, ``Walls(...)``,
            ``UniformFlow(velocity)``, or an object of your own as described above. They cannot be
            combined. By default it is the free field, or a rigid sphere if the microphones lie on a
            sphere and that model predicts their pressures better. Models for snapshots are used
            only in a free field, or with the table that they were trained on.
        transfer: A file of measured or computed transfer functions from N source positions. This
            "table" then serves as the propagation. It is a SOFA file with a measurement for each
            position. There each emitter is a position: its ``EmitterPosition``, in the coordinate
            frame of ``SourcePosition``, ``SourceView`` and ``SourceUp``. The file's
            ``RoomTemperature`` gives the table's speed of sound. Or the file is an NPZ, MAT or HDF5
            file with ``transfer``, (N, M) or (F, N, M) at F frequencies; ``positions``, (N, 3) in
            m; ``microphones``, (M, 3) in m; and ``frequency`` in Hz. Each row may have any gain and
            phase of its own. The sound must be at one of the table's frequencies, and the default
            region is the ball or box that contains the table's source positions.
        background: What the data contain besides the sources: "white" noise, a "diffuse" field such
            as a room's, or "channels" for each channel's own uncorrelated noise, as in a wind
            tunnel. "auto" stays with "white" unless another is clearly likelier. It may also be a
            ``Measurement`` of the background alone. That background is subtracted from the levels,
            and its own sources are not listed.
        directivity: The highest multipole order that a source may have, from 0 for monopoles up to
            3. Each source gets the lowest order that will do. Order n needs 3 (n + 1)² microphones,
            on enough sides of the source. "auto" allows every order that the array can resolve, but
            only monopoles in a batch. Patterns are fitted in a free field, with walls, in a flow
            and with a table. The sources are monopoles on a rigid sphere, with cardioids or
            B-format, with a propagation of your own, and for any method that does not refine. So
            the networks alone give no patterns.
        models: A folder of your own trained models, which come before the shipped ones. By default
            it is ``./saved_models``. "shipped" takes only those that come with sfd.
        server: The URL of a TF Serving instance that is to find the positions, such as
            ``http://127.0.0.1:8501``. It may go on to name a model, as in ``/v1/models/NAME``, with
            ``/versions/2`` or ``/labels/stable`` after that. Labels are the ``version_labels`` in
            the export's ``models.config``. A call stays with one version. If a roll-out unloads
            that version, the call starts again on the new one, and a warning says so. With a bare
            address, the default method takes a model that is trained for the count, or else the
            gridless export, or else the model that also estimates the count. If neither you nor the
            model gives a count, it is found locally. A tone whose frequency you state goes to these
            models, and not to the model for recordings.
        timeout: How long to wait for each of the server's answers, in seconds.

    Returns:
        The sources' positions, error bars and levels, with any warnings.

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
    return as_decomposition(decompose_request(request, models, server, timeout))
