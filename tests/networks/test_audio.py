"""The Keras model for recordings, and its loss."""

import itertools

import numpy as np
import pytest

from recordings import RATE, RING, at, babble, free_field, hiss
from sfd_keras import networks
from sfd_keras.cues.analysis import beams_for_take
from sfd_keras.cues.framing import BINS, FIRST_BIN, Take
from sfd_keras.cues.ops import NUMPY
from sfd_keras.cues.site import Site
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.audio.echoes import PullsByDelay, ReadEchoes
from sfd_keras.networks.audio.inference import as_array_functions
from sfd_keras.networks.audio.objective import ProposalLoss
from sfd_keras.pipeline.recordings.running import networks_in_litert
from sfd_keras.store.audio_models import checksum_of, find_audio


@pytest.fixture(scope="module")
def model():
    return networks.load(audio=True, models="shipped")


@pytest.fixture(scope="module")
def cues():
    """Those of two windows, and those of the take."""
    samples = hiss(free_field(at([30, 140]), RING, babble(2, 2.5)).sum(axis=0))
    beams = beams_for_take(Take.of(NUMPY, samples, RATE), Site.free(NUMPY, RING, 343.0))
    return [beams.window_cues(index) for index in range(2)], beams.take_cues()


def answer_of(model, windows, take):
    stacked = {name: np.stack([each[name] for each in windows]) for name in windows[0]}
    outputs = model({name: each[None] for name, each in {**stacked, **take}.items()})
    return {name: each.numpy()[0] for name, each in outputs.items()}


def test_the_two_stages_are_functional_models(model):
    for stage in (model, model.get_layer("separator"), model.get_layer("localizer")):
        assert isinstance(stage, keras.Model)
        assert stage.inputs


def test_a_window_at_a_time_gives_the_whole_models_answer(model, cues):
    windows, take = cues
    whole = answer_of(model, windows, take)
    listen, decide = as_array_functions(model)
    heard = [listen({**window, **take}) for window in windows]
    sums = {name: heard[0][name] + heard[1][name] for name in ("separator_sums", "localizer_sums")}
    verdict = decide({**sums, **take})
    np.testing.assert_allclose(verdict["presence"], tf.sigmoid(whole["presence_logits"]), atol=1e-4)
    np.testing.assert_allclose(verdict["moves"], whole["moves"], atol=1e-3)
    assert (verdict["presence"] > 0.5).sum() == 2


def test_litert_gives_the_keras_models_answer(model, cues):
    windows, take = cues
    shipped = find_audio("shipped")
    assert shipped.card.checksum == checksum_of(shipped.folder)
    answers = []
    for listen, decide in (as_array_functions(model), networks_in_litert(shipped.folder)):
        heard = listen({**windows[0], **take})
        answers.append({"masks": heard["masks"], **decide({**heard, **take})})
    for name, by_keras in answers[0].items():
        np.testing.assert_allclose(answers[1][name], by_keras, atol=2e-3, rtol=2e-3)


def test_the_order_of_the_proposals_does_not_matter(model, cues):
    windows, take = cues
    order = np.random.default_rng(0).permutation(8)
    # A cue with one row is shared by all the proposals.
    shuffled = [
        {name: each[order] if len(each) > 1 else each for name, each in part.items()}
        for part in (*windows, take)
    ]
    shuffled[-1]["by_pair"] = shuffled[-1]["by_pair"][:, order]
    before, after = answer_of(model, windows, take), answer_of(model, shuffled[:-1], shuffled[-1])
    for name in ("presence_logits", "moves", "deviations"):
        np.testing.assert_allclose(after[name], before[name][order], atol=2e-3, rtol=1e-3)


def test_an_axis_that_is_turned_over_turns_its_move_over(model, cues):
    windows, take = cues
    signs = np.float32([1, -1, -1])
    turned = [{**each, "pulls": each["pulls"] * signs[:, None, None]} for each in windows]
    before = answer_of(model, windows, take)
    after = answer_of(model, turned, {**take, "leanings": take["leanings"] * signs[:, None]})
    np.testing.assert_allclose(after["moves"], before["moves"] * signs, atol=1e-4)
    np.testing.assert_allclose(after["deviations"], before["deviations"], rtol=1e-4)


def small_problem(seed, count=4):
    """Random outputs for so many proposals, and a truth with two sources."""
    rng = np.random.default_rng(seed)
    planes = (1, 2, count, 3, 5)
    is_source = (np.arange(count) < 2)[None]
    outputs = {
        "mask_logits": rng.normal(size=planes),
        "presence_logits": rng.normal(size=(1, count)),
        "omission_logits": np.zeros(1),
        "moves": rng.normal(size=(1, count, 3)),
        "deviations": rng.uniform(0.5, 2, (1, count, 3)),
    }
    truth = {
        "level": np.zeros(planes),
        "shares": rng.random(planes) * is_source[..., None, None] / 2,
        "is_heard": is_source,
        "is_source": is_source,
        "has_omission": np.zeros((1, 1)),
        "gaps": np.zeros((1, count, count)),
        "true_moves": rng.normal(size=(1, count, count, 3)),
    }
    return outputs, truth


def loss_of(outputs, truth):
    singles = tf.nest.map_structure(lambda each: tf.constant(each, tf.float32), (outputs, truth))
    return float(ProposalLoss()(*singles)[0])


@pytest.mark.parametrize("seed", range(3))
def test_the_loss_is_the_least_over_all_pairings(seed):
    outputs, truth = small_problem(seed)

    def with_only(first, second):
        gaps = np.full((1, 4, 4), 2.0)
        gaps[0, [0, 1], [first, second]] = 0
        return loss_of(outputs, {**truth, "gaps": gaps})

    each_pairing = [with_only(*pair) for pair in itertools.permutations(range(4), 2)]
    assert loss_of(outputs, truth) == pytest.approx(min(each_pairing), abs=1e-3)
    assert max(each_pairing) > min(each_pairing) + 0.5


def test_a_source_that_no_proposal_reaches_costs_as_no_source_does():
    outputs, truth = small_problem(0)
    missed = {**truth, "gaps": truth["gaps"] + 2}
    absent = {**missed, "is_heard": 0 * truth["is_heard"], "is_source": 0 * truth["is_source"]}
    assert loss_of(outputs, missed) == pytest.approx(loss_of(outputs, absent), abs=1e-3)


@pytest.mark.parametrize("delay", [6, 20, 50, 100])
def test_an_echo_pulls_at_its_delay_and_to_its_side(delay):
    """An echo of gain g, a step d aside, moves a bin by d·Re[z / (1 + z)] with z = g·exp(-jωτ).

    That is the series d·(g·cos ωτ - g²·cos 2ωτ + ...), whose first term averages to d·g / 2.
    """
    gain, aside = 0.3, np.float32([1, -0.5, 0])
    echo = gain * np.exp(-2j * np.pi * (FIRST_BIN + np.arange(BINS)) * delay / 512)
    moves = aside[:, None] * (echo / (1 + echo)).real
    pulls = np.broadcast_to(moves[..., None], (1, 8, 3, BINS, 4)).astype(np.float32)
    everything = np.full((1, 8, BINS, 4), 20, np.float32)
    sums = PullsByDelay()(everything, pulls, np.ones((1, 8, 3, BINS), np.float32))

    by_delay = np.reshape(sums[0, 0, 1:] / sums[0, 0, 0], (3, -1))
    assert by_delay[0].argmax() == delay
    # Weak and flat frequencies are damped, which leaves even ones 1 / (1.1 · 1.3) of their pull.
    assert by_delay[:, delay] == pytest.approx(aside * gain / 2 / 1.43, rel=0.1)

    echoes = ReadEchoes()(sums)[0].numpy()[0, 0, :, 1:]
    strongest = np.abs(echoes[0]).argmax()
    assert strongest == [6, 20, 50, 100].index(delay)
    assert np.sign(echoes[:, strongest]).tolist() == [1, -1, 0]
