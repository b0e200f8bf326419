"""The registry of methods. The CLI, the study and the docs' tables all read it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.propagation import Propagation
from sfd_keras.common.errors import InputError
from sfd_keras.models.gaussian import Problem
from sfd_keras.solvers.gridless import gridless, polish
from sfd_keras.solvers.rgf import reciprocity_gap
from sfd_keras.solvers.sparse import matching_pursuit
from sfd_keras.store.catalogue import PAPER_LAYERS, Model


class Located(NamedTuple):
    """Positions (B, S, 3) in m, and (B,) whether searching again changed the answer."""

    positions: np.ndarray
    searched_again: np.ndarray | None = None
    counts: np.ndarray | None = None  #: (B,) how many of the first a model that counts finds


@dataclass(frozen=True)
class Method:
    """A way from a problem, a source count and maybe a trained model to positions."""

    summary: str
    run: Callable[[Problem, int, Model | None], Located]
    model_kind: str | None = None  #: the kind of trained model it needs
    refined: bool = False  #: whether it ends on the maximum-likelihood fit
    one_snapshot: bool = True  #: whether it takes only one snapshot at one frequency
    least_sources: int = 1
    any_propagation: bool = False  #: whether it holds beyond the paper's

    def holds_with(self, propagation: Propagation) -> bool:
        """Whether it can run. Any network can be trained on a table."""
        is_learned = self.model_kind is not None and not propagation.has_any_frequency
        return propagation.is_default or self.any_propagation or is_learned

    def locate(self, problem: Problem, sources: int, model: Model | None = None) -> Located:
        """``run``, a chunk of scenes at a time."""
        if len(problem.data) == 1:
            return self.run(problem.leading(sources), sources, model)
        chunks = (problem.scenes(rows).leading(sources) for rows in problem.chunks(sources))
        fields = zip(*(self.run(chunk, sources, model) for chunk in chunks), strict=True)
        positions, *others = (None if each[0] is None else np.concatenate(each) for each in fields)
        assert positions is not None
        return Located(positions, *others)


def _network(problem: Problem, sources: int, model: Model | None) -> Located:
    from sfd_keras.networks.inference import locate  # imports TensorFlow

    assert model is not None
    found = locate(model, problem.pressure * problem.size[:, None], problem.site.microphones)
    return Located(found.positions[:, :sources], counts=found.counts if model.card.counts else None)


def _hybrid(problem: Problem, sources: int, model: Model | None) -> Located:
    fit, changed = polish(problem, _network(problem, sources, model).positions)
    return Located(fit.positions, changed)


def _gridless(problem: Problem, sources: int, _model: Model | None) -> Located:
    fit, changed = gridless(problem, sources)
    return Located(fit.positions, changed)


def _sparse(step: float, problem: Problem, sources: int, _model: Model | None) -> Located:
    return Located(matching_pursuit(problem, sources, step))


def _rgf(order: int, problem: Problem, sources: int, _model: Model | None) -> Located:
    return Located(reciprocity_gap(problem, sources, order))


#: The method that has networks for recordings too, beside those for snapshots.
NETWORK = "network"
METHODS = {
    NETWORK: Method("The two networks alone", _network, "network"),
    "hybrid": Method("The networks, then refinement", _hybrid, "network", refined=True),
    "gridless": Method(
        "Greedy search, then refinement",
        _gridless,
        refined=True,
        one_snapshot=False,
        any_propagation=True,
    ),
    PAPER_LAYERS: Method("The paper's Proposed, with its own layers", _network, PAPER_LAYERS),
    "baseline": Method("The paper's Baseline: one network", _network, "baseline", least_sources=2),
    "position-loss": Method(
        "Two stages with the paper's position loss, L_base",
        _network,
        "position-loss",
        least_sources=2,
    ),
    "sparse": Method(
        "OMP on a 0.1 m grid", partial(_sparse, 0.1), one_snapshot=False, any_propagation=True
    ),
    "sparse-0.2": Method(
        "OMP on a 0.2 m grid", partial(_sparse, 0.2), one_snapshot=False, any_propagation=True
    ),
    "rgf": Method("Reciprocity gap to order 7", partial(_rgf, 7)),
    "rgf-6": Method("Reciprocity gap to order 6", partial(_rgf, 6)),
    "rgf-5": Method("Reciprocity gap to order 5", partial(_rgf, 5)),
}
#: It takes time signals, not a ``Problem``, and so is no entry above.
BROADBAND = "broadband"
SUMMARIES = {
    BROADBAND: "For recordings: the networks, then refinement",
    **{name: method.summary for name, method in METHODS.items()},
}


def check_sources(name: str, sources: int) -> None:
    """Refuse a method that has no meaning of its own for so few sources."""
    if sources < METHODS[name].least_sources:
        raise InputError(f"with one source {name} is the same as network; use --method network")


def method_named(name: str) -> Method:
    """The registry's entry."""
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"there is no method {name!r}; choose from {', '.join(SUMMARIES)}")
    return METHODS[name]
