"""The band networks' fixed layers: the free-field Green's function, and beams made from it.

They have no weights, solve nothing and minimise nothing. ĝ(r) is the Green's function from a point
r to the M microphones, at unit length and with its mean phase taken out. A *focus* is a point that
the network steers to. These layers work in float32 under any precision policy.
"""

import math
from typing import Any

import numpy as np

from sfd_keras.acoustics.regions import Ball, Region, as_region, extent
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Float32Layer, Shape, register
from sfd_keras.networks.pit import least_assignment

#: A map is formed at the nearest of this many wavenumbers, so that a batch shares a few of them.
_MAP_WAVENUMBERS = 96
#: The sum beam, three dipoles, their near-field forms, and five quadrupoles.
BEAMS = 12
#: What ``LocalBeams`` tells of a focus: two fields' beams, and ten other numbers.
_FEATURES = 4 * BEAMS + 10


def _rays(points: tf.Tensor, microphones: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
    """Unit vectors (..., 3, M) from the microphones to (..., 3) points, and (..., M) distances."""
    offsets = points[..., None] - microphones.T
    distances = tf.sqrt(tf.reduce_sum(offsets * offsets, axis=-2) + 1e-12)
    return offsets / distances[..., None, :], distances


def _spreading(distances: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """|ĝ|, and each path less the mean path, in m; both (..., M)."""
    size = tf.math.l2_normalize(1 / distances, axis=-1)
    return size, distances - tf.reduce_sum(size * size * distances, axis=-1, keepdims=True)


def _times(first: tf.Tensor, second: tf.Tensor, conjugate: bool = False) -> tf.Tensor:
    """The product of complex pairs, of which the first may be conjugated."""
    a, b = tf.unstack(first, num=2, axis=-1)
    c, d = tf.unstack(second, num=2, axis=-1)
    b = -b if conjugate else b
    return tf.stack([a * c - b * d, a * d + b * c], axis=-1)


def _norm(values: tf.Tensor, axis: int | tuple[int, ...], floor: float = 1e-6) -> tf.Tensor:
    return tf.sqrt(tf.reduce_sum(values * values, axis=axis, keepdims=True) + floor**2)


class Steered(Float32Layer):
    """``layout`` has the array, the region, the map's cells, and the band's top wavenumber."""

    def __init__(self, layout: dict[str, Any], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.microphones = np.array(layout["microphones_m"], np.float32)
        self.region: Region = as_region(dict(layout["region"]))
        self.cells, self.top = tuple(layout["cells"]), float(layout["wavenumber"])
        self.pitch = (extent(self.region) / self.cells).astype(np.float32)

    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The (N, 3) centres of the map's cells, and (N,) whether each touches the region."""
        nodes = self.region.bounds[0] + (np.indices(self.cells).reshape(3, -1).T + 0.5) * self.pitch
        near = np.abs(self.region.project(nodes) - nodes) <= 0.4 * self.pitch + 1e-9
        return nodes.astype(np.float32), near.all(axis=1)

    def _unit_step(self, k: tf.Tensor) -> tf.Tensor:
        """(B, 1, 3) in m: the width of a beam along each axis, roughly."""
        return self.pitch * (self.top * tf.math.rsqrt(k * k + (self.top / 5) ** 2))[:, None, None]

    @property
    def layout(self) -> dict[str, Any]:
        return {
            "microphones_m": self.microphones.tolist(),
            "region": self.region.to_dict(),
            "cells": list(self.cells),
            "wavenumber": self.top,
        }

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "layout": self.layout}


@register
class Wavenumber(Float32Layer):
    """k in rad/m, (B,), from frequencies in Hz; and (B, 3) features of it for the other layers."""

    def __init__(self, speed_of_sound: float, top: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.speed_of_sound, self.top = speed_of_sound, top

    def call(self, frequency: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        k = frequency * (2 * math.pi / self.speed_of_sound)
        share = k / self.top
        return k, tf.stack([3 * share - 1.5, tf.math.log(share) + 0.8, tf.exp(-5 * share)], axis=1)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "speed_of_sound": self.speed_of_sound, "top": self.top}


@register
class BeamMap(Steered):
    """Delay-and-sum beams to every cell: |ĝᴴp|² over its peak, (B, X, Y, Z), of (B, M, 2)."""

    def call(self, pressure: tf.Tensor, k: tf.Tensor) -> tf.Tensor:
        nodes, inside = self._nodes()
        size, paths = _spreading(_rays(tf.constant(nodes[inside]), self.microphones)[1])
        step, pressure = self.top / _MAP_WAVENUMBERS, tf.stop_gradient(pressure)
        steps, groups = tf.unique(tf.round(tf.stop_gradient(k) / step))
        # Rows of (real, imaginary) and of (imaginary, -real) give both parts in one product.
        real, imaginary = tf.unstack(pressure, num=2, axis=2)
        rows = tf.stack([tf.concat([real, imaginary], 1), tf.concat([imaginary, -real], 1)], 1)

        def group(index: tf.Tensor, maps: tf.TensorArray) -> tuple[tf.Tensor, tf.TensorArray]:
            phase = (-step * steps[index]) * paths
            steering = tf.concat([size * tf.cos(phase), size * tf.sin(phase)], axis=1)
            own = tf.reshape(rows[groups == index], (-1, rows.shape[2]))
            parts = tf.reshape(tf.matmul(own, steering, transpose_b=True), (-1, 2, beams))
            return index + 1, maps.write(index, tf.reduce_sum(parts * parts, axis=1))

        count, beams = tf.size(steps), int(inside.sum())
        maps = tf.TensorArray(tf.float32, count, infer_shape=False, element_shape=(None, beams))
        power = tf.while_loop(lambda index, _: index < count, group, (0, maps))[1].concat()
        power = tf.gather(power, tf.math.invert_permutation(tf.argsort(groups, stable=True)))
        power = tf.pad(power / (tf.reduce_max(power, 1, keepdims=True) + 1e-20), ((0, 0), (1, 0)))
        cube = tf.gather(power, np.cumsum(inside) * inside, axis=1)
        return tf.stop_gradient(tf.reshape(cube, (-1, *self.cells)))

    def compute_output_spec(self, pressure: Any, k: Any) -> keras.KerasTensor:
        return keras.KerasTensor((None, *self.cells))


@register
class SoftArgmax(Steered):
    """The focus, (B, 1, 3) in m, at the highest peak of (B, X, Y, Z) scores.

    It also returns each cell's log-probability, (B, X, Y, Z), for ``MapLoss``.
    """

    def call(self, scores: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        nodes, inside = self._nodes()
        scores = tf.reshape(scores, (-1, len(nodes))) - 50 * (~inside).astype(np.float32)
        peak = tf.argmax(scores, axis=1, output_type=tf.int32)
        around = np.indices((3, 3, 3), np.int32).reshape(3, -1).T - 1
        cells = tf.transpose(tf.unravel_index(peak, self.cells))[:, None] + around
        cells = tf.clip_by_value(cells, 0, np.array(self.cells, np.int32) - 1)
        flat = (cells[..., 0] * self.cells[1] + cells[..., 1]) * self.cells[2] + cells[..., 2]
        weights = tf.nn.softmax(tf.gather(scores, flat, batch_dims=1))
        focus = weights[:, None] @ tf.gather(nodes, flat)
        return focus, tf.reshape(tf.nn.log_softmax(scores), (-1, *self.cells))

    def compute_output_spec(self, scores: Any) -> tuple[keras.KerasTensor, ...]:
        return keras.KerasTensor((None, 1, 3)), keras.KerasTensor((None, *self.cells))


@register
class MapLoss(Steered):
    """For training: (B,) cross-entropy of S maps with the (B, S, 3) sources, at the best pairing.

    The maps are ``SoftArgmax``'s log-probabilities.
    """

    def call(self, maps: list[tf.Tensor], positions: tf.Tensor) -> tf.Tensor:
        corner = self.region.bounds[0].astype(np.float32)
        cells = (positions - corner) / np.maximum(self.pitch, 1e-9) - 0.5
        x, y, z = (
            tf.nn.softmax(-2 * tf.square(cells[..., axis, None] - np.arange(n, dtype="f")))
            for axis, n in enumerate(self.cells)
        )
        target = x[..., None, None] * y[:, :, None, :, None] * z[:, :, None, None]
        flat = (-1, len(maps), math.prod(self.cells))
        capped = tf.reshape(tf.maximum(tf.stack(maps, axis=1), -20.0), flat)
        return least_assignment(-tf.matmul(capped, tf.reshape(target, flat), transpose_b=True))

    def compute_output_spec(self, maps: Any, positions: Any) -> keras.KerasTensor:
        return keras.KerasTensor((None,))


@register
class Steering(Steered):
    """ĝ of (B, S, 3) foci: (B, S, M, 2)."""

    def call(self, foci: tf.Tensor, k: tf.Tensor) -> tf.Tensor:
        size, paths = _spreading(_rays(foci, self.microphones)[1])
        phase = -k[:, None, None] * paths
        return tf.stack([size * tf.cos(phase), size * tf.sin(phase)], axis=-1)

    def compute_output_spec(self, foci: Any, k: Any) -> keras.KerasTensor:
        return keras.KerasTensor((*foci.shape[:2], len(self.microphones), 2))


@register
class PointFields(Float32Layer):
    """The fields a·ĝ, (B, S, M, 2), of (B, S, 2) amplitudes and their ``Steering``."""

    def call(self, amplitudes: tf.Tensor, steering: tf.Tensor) -> tf.Tensor:
        return _times(amplitudes[:, :, None], steering)


@register
class LocalBeams(Steered):
    """Sum and difference beams at each focus, as in monopulse direction finding.

    They are formed of the focus's own field, which is the mixture less the other foci's fields, and
    of those other fields. Returns (B·S, features), which depend on neither level nor phase; the
    own field's sum beam, (B, S, 2); and the size of its difference beams, (B, 1, 1).
    """

    def _patterns(self, foci: tf.Tensor) -> tf.Tensor:
        """(B, S, BEAMS, M) real weights. Each difference beam has a null at the focus."""
        rays, distances = _rays(tf.stop_gradient(foci), self.microphones)
        weights = tf.square(_spreading(distances)[0])[:, :, None]
        x, y, z = tf.split(rays, 3, axis=2)
        near = rays / distances[:, :, None]
        patterns = tf.concat([rays, near, x * y, y * z, z * x, x * x - y * y, z * z], axis=2)
        patterns -= tf.matmul(patterns, weights, transpose_b=True)
        patterns *= tf.math.rsqrt(tf.matmul(patterns * patterns, weights, transpose_b=True) + 1e-9)
        return tf.concat([tf.ones_like(x), patterns], axis=2)

    def call(
        self,
        mixture: tf.Tensor,
        foci: tf.Tensor,
        amplitudes: tf.Tensor,
        steering: tf.Tensor,
        fields: tf.Tensor,
        k: tf.Tensor,
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        count = foci.shape[1]
        others = tf.reduce_sum(fields, axis=1, keepdims=True) - fields
        aligned = [_times(steering, each, True) for each in (mixture[:, None] - others, others)]
        own, theirs = tf.split(self._patterns(foci) @ tf.concat(aligned, axis=3), 2, axis=3)
        total = own[:, :, :1]
        level, their_level = _norm(total, 3), _norm(others, (2, 3))
        changes = tf.concat([total - amplitudes[:, :, None], own[:, :, 1:]], axis=2)
        spread = _norm(changes, (1, 2, 3)) / math.sqrt(BEAMS * count)
        whole = _norm(mixture, (1, 2))[..., None]
        centre = self.region.bounds.mean(axis=0).astype(np.float32)
        apart = (tf.reduce_sum(foci, 1, keepdims=True) - count * foci) / self._unit_step(k)
        levels = [
            level / whole,
            their_level / whole + 1e-2,
            spread / level,
            spread / whole + 0 * level,
        ]
        features = [
            _times(total / level, changes / spread, True),
            _times(total / level, 2 * theirs / their_level, True),
            0.7 * tf.math.log(tf.concat(levels, axis=3)) + 1,
            (foci - centre) * (4 / (extent(self.region) + 1e-9)).astype(np.float32),
            3 * apart / (_norm(apart, 2) + 2),
        ]
        sizes = (2 * BEAMS, 2 * BEAMS, 4, 3, 3)
        rows = [tf.reshape(each, (-1, n)) for each, n in zip(features, sizes, strict=True)]
        return tf.concat(rows, axis=1), total[:, :, 0], spread[..., 0]

    def compute_output_spec(self, mixture: Any, foci: Any, *_: Any) -> tuple[Any, ...]:
        shapes = (None, _FEATURES), (None, foci.shape[1], 2), (None, 1, 1)
        return tuple(keras.KerasTensor(shape) for shape in shapes)


@register
class Refocus(Steered):
    """New foci and amplitudes, from a network's (B·S, 5) answer to ``LocalBeams``.

    Three numbers move the focus, within the region, and two correct its sum beam. Both are in units
    of the difference beams, so that the same weights serve a large miss and a small one.
    """

    def call(
        self, answer: tf.Tensor, foci: tf.Tensor, total: tf.Tensor, spread: tf.Tensor, k: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        move, correction = tf.split(tf.reshape(answer, (-1, foci.shape[1], 5)), (3, 2), axis=2)
        level = _norm(total, 2)
        foci += move * self._unit_step(k) * spread / (level + 2 * spread)
        if isinstance(self.region, Ball):
            rays = foci - self.region.centre
            foci = self.region.centre + rays * tf.minimum(self.region.radius / _norm(rays, 2), 1.0)
        else:
            foci = tf.clip_by_value(foci, *self.region.bounds.astype(np.float32))
        return foci, total + spread * _times(total / level, correction)

    def compute_output_spec(self, answer: Any, foci: Any, total: Any, *_: Any) -> tuple[Any, ...]:
        return keras.KerasTensor(foci.shape), keras.KerasTensor(total.shape)


@register
class OtherSources(keras.layers.Layer):
    """For (B·S, N) features, the mean of those of each scene's other sources."""

    def __init__(self, sources: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.sources = sources

    def call(self, features: tf.Tensor) -> tf.Tensor:
        scenes = tf.reshape(features, (-1, self.sources, features.shape[1]))
        others = (tf.reduce_sum(scenes, 1, keepdims=True) - scenes) / (self.sources - 1)
        return tf.reshape(others, (-1, features.shape[1]))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "sources": self.sources}


@register
class FixedFrequency(Float32Layer):
    """One frequency in Hz for each row of its input: (B,)."""

    def __init__(self, hertz: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.hertz = hertz

    def call(self, pressure: tf.Tensor) -> tf.Tensor:
        return tf.fill(tf.shape(pressure)[:1], float(self.hertz))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "hertz": self.hertz}
