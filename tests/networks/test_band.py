"""The band's networks, the layer that simulates, and half precision."""

import numpy as np
import pytest

import sfd_keras as sfd
from sfd_keras import networks
from sfd_keras.acoustics.units import to_pairs
from sfd_keras.graph.runtime import keras
from support import PLACES, SPHERE, miss, noisy, pressure


def test_any_frequency_in_the_band_has_a_model():
    observed = noisy(pressure(hertz=612), 30)
    model = networks.load(612.0, sources=2)
    assert miss(np.asarray(model(to_pairs(observed[None])))[0], PLACES) < 0.005
    assert "100-900hz" in sfd.decompose(observed, SPHERE, 612, 2, method="network").model
    with pytest.raises(sfd.InputError, match="sfd train --freq 950"):
        networks.load(950.0)


def test_the_bands_separator_has_real_convolutions():
    stage = networks.load(612.0).get_layer("separator").layers[-1]
    convolutions = [
        layer
        for layer in stage.get_layer("unet").layers
        if isinstance(layer, keras.layers.Conv2D) and layer.kernel_size == (3, 3)
    ]
    # A U-Net goes down to half of the map's width, and up again.
    before, coarse, after = (layer.output.shape[1] for layer in convolutions)
    assert before == 2 * coarse == after


def test_a_plain_fit_simulates_inside_the_model():
    data = networks.scene_dataset(sources=2, batch_size=16, snr=20)
    scenes = {
        name: keras.Input(spec.shape[1:], name=name) for name, spec in data.element_spec.items()
    }
    observed, fields = networks.RenderField(300.0, seed=1)(scenes)
    loss = networks.PermutationInvariantLoss("log")(fields, networks.separator(blocks=1)(observed))
    model = keras.Model(scenes, loss)
    model.compile("adam")
    assert np.isfinite(
        model.fit(data, steps_per_epoch=2, shuffle=False, verbose=0).history["loss"]
    ).all()
    keras.Model(scenes, [observed, fields]).save("a.keras")
    batch = next(iter(data))
    observed, fields = (
        each.numpy() @ [1, 1j] for each in keras.saving.load_model("a.keras")(batch)
    )
    clean = pressure(batch["positions"].numpy(), batch["amplitudes"].numpy() @ [1, 1j], hertz=300)
    np.testing.assert_allclose(fields.sum(axis=1), clean, atol=1e-4)
    assert np.mean(
        np.abs(observed - clean) ** 2 / np.mean(np.abs(clean) ** 2, axis=1, keepdims=True)
    ) == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize("layers", ["beams", "paper"])
def test_half_precision_works_at_any_level(layers):
    keras.mixed_precision.set_global_policy("mixed_float16")
    try:
        separator = networks.separator(16, layers=layers, blocks=1)
        model = networks.two_stage(separator, networks.localizer(16, layers=layers))
        observed, fields = next(iter(networks.dataset(batch_size=4, microphones=SPHERE[::4])))
        for scale in (1e-9, 1e7):
            np.testing.assert_allclose(model(scale * observed), model(observed), atol=2e-3)
        separator.compile("adam", networks.PitLoss("log"))
        assert np.isfinite(separator.train_on_batch(1e-7 * observed, 1e-7 * fields))
    finally:
        keras.mixed_precision.set_global_policy("float32")
