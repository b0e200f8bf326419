import json
import sys
import tarfile

import numpy as np
import pytest
from google.protobuf import (
    descriptor_pb2,
    descriptor_pool,
    message_factory,
    text_format,
    wrappers_pb2,
)

import cpp_session
import sfd_keras as sfd
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import to_pairs
from sfd_keras.evaluation.study import Case
from sfd_keras.graph.runtime import tf
from sfd_keras.serving import layout
from sfd_keras.simulation.scenes import draw_scenes
from sfd_keras.solvers.refine import refine
from support import AMPLITUDES, ROOT, SPHERE, gaussian, noisy, pressure

pytestmark = [
    pytest.mark.xdist_group("export"),
    pytest.mark.skipif(sys.platform != "linux", reason="loads TensorFlow's Linux libraries"),
]
SETTING = TrainingSetup.create(500)
POINTS = np.random.default_rng(0).normal(size=(7, 5, 3))


@pytest.fixture(scope="module", params=[1, 2])
def ran(request, exported):
    """The scenes, and the C++ session's outputs for each of a number of calls."""
    count = request.param
    scenes = draw_scenes(SETTING, count, 256, 20)
    given = to_pairs(scenes.pressure)
    bad = given[:7].copy()
    bad[1], bad[3, 5, 0], bad[4, 0, 1], bad[6] = 0, np.nan, -np.inf, np.sign(bad[6]) * 3e38
    odd = to_pairs(
        np.vstack([gaussian((20, 64)), np.eye(64)[:3], np.ones((1, 64)), [pressure()[::-1]]])
    )
    lone = to_pairs(pressure(np.zeros((1, 3)), [1]))[None]
    calls = {
        **{size: ("serving_default", {"pressure": given[:size]}) for size in (0, 1, 7, 256)},
        "odd": (
            "serving_default",
            {"pressure": np.vstack([odd, lone, 1e-30 * given[:1], 1e30 * given[:1]])},
        ),
        "describe": ("describe", {"query": np.zeros(2)}),
    }
    for name in ("serving_default", "network", "separate", "field"):
        more = {"points": POINTS} if name == "field" else {}
        calls[name] = (name, {"pressure": given[:7], **more})
        calls["bad", name] = (name, {"pressure": bad, **more})
    # The graph for two sources has every kind of operation that the graph for one has.
    folder = exported / f"sfd_500hz_{count}src" / "1"
    answers = cpp_session.run(folder, calls.values(), is_optimised=count == 2)
    return count, scenes, {key: outputs for key, (outputs, _) in zip(calls, answers, strict=True)}


@pytest.mark.parametrize("size", [1, 7, 256])
def test_the_graph_matches_the_library(ran, size):
    count, scenes, outputs = ran
    served, own = outputs[size], sfd.decompose(scenes.pressure[:size], SPHERE, 500, count)
    same = np.abs((1 - served["explained"]) / (1 - own.explained) - 1) < 1e-4
    assert served["valid"].all()
    assert same.mean() >= 0.98
    np.testing.assert_allclose(served["positions"][same], own.positions[same], atol=1e-4)
    np.testing.assert_allclose(
        served["amplitudes"][same], to_pairs(own.amplitudes)[same], atol=1e-3
    )
    np.testing.assert_allclose(served["position_std"][same], own.position_std[same], rtol=0.01)


def test_the_graph_reaches_the_best_fit(ran):
    count, scenes, outputs = ran
    best = refine(Case(SETTING, count, {}).problem(scenes.pressure), scenes.positions).cost
    assert np.mean(1 - outputs[256]["explained"] <= 1.01 * best) >= 0.98


def test_the_other_signatures(ran):
    count, scenes, outputs = ran
    observed = scenes.pressure[:7]
    alone = sfd.decompose(observed, SPHERE, 500, count, method="network")
    np.testing.assert_allclose(outputs["network"]["positions"], alone.positions, atol=1e-4)
    np.testing.assert_allclose(
        outputs["separate"]["fields"].sum(axis=1), to_pairs(observed), atol=1e-6
    )
    found = outputs[7]
    for row, points in enumerate(POINTS):
        expected = pressure(found["positions"][row], found["amplitudes"][row] @ [1, 1j], points)
        np.testing.assert_allclose(outputs["field"]["field"][row], to_pairs(expected), atol=1e-5)
    np.testing.assert_array_equal(outputs["describe"]["microphones_m"], [SPHERE, SPHERE])
    assert outputs[0]["positions"].shape == (0, count, 3)


@pytest.mark.parametrize("name", ["serving_default", "network", "separate", "field"])
def test_bad_rows_are_marked_and_disturb_no_other(ran, name):
    clean, mixed = ran[2][name], ran[2]["bad", name]
    assert mixed["valid"][:6].tolist() == [True, False, True, False, False, True]
    for key, values in mixed.items():
        assert np.isfinite(values).all()
        np.testing.assert_allclose(values[[0, 2, 5]], clean[key][[0, 2, 5]], atol=1e-6)


def test_odd_rows_get_finite_answers(ran):
    odd, usual = ran[2]["odd"], ran[2][1]
    assert odd["valid"].all()
    assert all(np.isfinite(values).all() for values in odd.values())
    np.testing.assert_allclose(odd["positions"][-2:], [usual["positions"][0]] * 2, atol=1e-5)


def test_configs_parse_with_the_servers_protos(exported):
    from tensorflow_serving.config.model_server_config_pb2 import ModelServerConfig

    config = text_format.Parse((exported / "models.config").read_text(), ModelServerConfig())
    listed = {entry.name: entry.base_path for entry in config.model_config_list.config}
    names = ("sfd_500hz_1src", "sfd_500hz_2src", "sfd_gridless_2src", "sfd_100-900hz_2src")
    names += ("sfd_100-900hz_auto",)
    assert listed == {name: f"/models/{name}" for name in names}
    compose = (exported / "compose.yaml").read_text()
    assert "image: tensorflow/serving:2.20.0" in compose
    assert "    init: true\n" in compose
    assert compose.count('"127.0.0.1:') == 2


def test_the_batching_config_has_the_servers_fields(exported):
    """The API package lacks BatchingParameters, so its fields are declared here."""
    schema = descriptor_pb2.FileDescriptorProto(
        name="batching.proto", dependency=[wrappers_pb2.DESCRIPTOR.name], syntax="proto3"
    )
    fields = schema.message_type.add(name="BatchingParameters").field
    wrapped = ("max_batch_size", "batch_timeout_micros", "max_enqueued_batches")
    for number, name in enumerate(wrapped, 1):
        fields.add(name=name, number=number, type_name=".google.protobuf.Int64Value")
    fields.add(name="pad_variable_length_inputs", number=7, type="TYPE_BOOL")
    file = descriptor_pool.Default().AddSerializedFile(schema.SerializeToString())
    message = message_factory.GetMessageClass(file.message_types_by_name["BatchingParameters"])
    parsed = text_format.Parse((exported / "batching.config").read_text(), message())
    assert parsed.max_batch_size.value == layout.MAX_BATCH_SCENES
    assert not parsed.pad_variable_length_inputs


@pytest.mark.parametrize("channels", [1, 63])
def test_another_microphone_count_gets_no_answer(exported, channels):
    call = "serving_default", {"pressure": np.ones((2, channels, 2))}
    with pytest.raises(AssertionError, match=r"must end in \(64, 2\)"):
        cpp_session.run(exported / "sfd_500hz_1src" / "1", [call], is_optimised=False)


def test_release_1s_padding_is_removed_or_warned_of(tmp_path):
    with tarfile.open(ROOT / "tests/releases/release1/stored.tar.xz") as archive:
        archive.extractall(filter="data")
    folder = tmp_path / "export"
    padded = (folder / "batching.config").read_text()
    assert layout.padding_warning(folder)
    layout.register(folder, "other")
    assert not layout.padding_warning(folder)
    assert "batching" not in (folder / "compose.yaml").read_text()
    (folder / "batching.config").write_text(f"# mine\n{padded}")
    layout.register(folder, "other")
    assert "remove pad_variable_length_inputs" in layout.padding_warning(folder)


def test_warm_up_requests_run(exported):
    from tensorflow_serving.apis.prediction_log_pb2 import PredictionLog

    folder = exported / "sfd_500hz_2src" / "1"
    records = tf.data.TFRecordDataset(str(folder / "assets.extra" / "tf_serving_warmup_requests"))
    requests = [PredictionLog.FromString(record.numpy()).predict_log.request for record in records]
    calls = [
        (
            request.model_spec.signature_name,
            {key: tf.make_ndarray(t) for key, t in request.inputs.items()},
        )
        for request in requests
    ]
    assert {name for name, _ in calls} == {"serving_default", "describe"}
    assert all(np.all(outputs.get("valid", True)) for outputs, _ in cpp_session.run(folder, calls))
    assert json.loads((folder / "assets.extra" / "card.json").read_text())["sources"] == 2


def test_the_model_that_counts_gives_presence_and_no_amplitude_to_an_absent_source(exported):
    folder = exported / "sfd_100-900hz_auto/1"
    observed = np.array([noisy(pressure(), 40), np.zeros(64)])
    observed[0, 7] = 0
    given = {"pressure": to_pairs(observed), "frequency": [500, 500]}
    points = {"points": np.full((2, 1, 3), 2.0)}
    calls = [("serving_default", given), ("separate", given), ("field", given | points)]
    (found, _), (split, _), (field, _) = cpp_session.run(folder, calls)
    assert found["valid"].tolist() == [True, False]
    assert (found["presence"][0] > 0.5).tolist() == [True, True, False, False]
    assert found["amplitudes"][0] @ [1, 1j] == pytest.approx([*AMPLITUDES, 0, 0], abs=0.04)
    assert split["fields"].shape == (2, 4, 64, 2)
    assert (np.diff(split["presence"][0]) <= 0).all()
    there = pressure(microphones=np.full((1, 3), 2.0))
    assert field["field"][0] @ [1, 1j] == pytest.approx(there, rel=0.1)
