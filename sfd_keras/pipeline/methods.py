"""The registry of methods, which the command line, the paper's study and the manual all read.

*The paper* is Matsuda and Otani (2023). Its *two networks* are a separator, which splits the
pressure into each source's part, and a localizer. A method *refines* if it moves the positions to
the maximum-likelihood fit. A *site* is the array with its search region and its propagation.

In shapes, B counts scenes and S sources.
"""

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
    """The positions that a method has found."""

    positions: np.ndarray  #: (B, S, 3) in m.
    #: (B,) whether the search that follows the first refinement found another answer, as by
    #: swapping a source for a new one. It is None for a method that does not refine.
    searched_again: np.ndarray | None = None
    #: (B,) the estimated number of sources, from a model that also counts them, and otherwise None.
    #: A scene's sources come first among its positions, and the remaining positions are spare.
    counts: np.ndarray | None = None


def _joined(chunks: tuple[np.ndarray | None, ...]) -> np.ndarray | None:
    """Return one field of several ``Located`` as one array, or None if the method leaves it out."""
    arrays = [chunk for chunk in chunks if chunk is not None]
    return np.concatenate(arrays) if arrays else None


@dataclass(frozen=True)
class Method:
    """A way to find the positions of a given number of sources, at one tone or in one band."""

    summary: str  #: Its description in the help and in the manual.
    #: Finds the positions from a problem, a number of sources, and a trained model or None.
    run: Callable[[Problem, int, Model | None], Located]
    model_kind: str | None = None  #: The kind of trained model that it needs, if any.
    refined: bool = False  #: Whether its positions are the maximum-likelihood fit.
    needs_one_snapshot: bool = True  #: Whether it takes only one snapshot at one frequency.
    #: The fewest sources that it accepts. It is 2 for the paper's variants that differ from
    #: ``network`` only in how they separate sources, since one source needs no separation.
    min_sources: int = 1
    takes_any_propagation: bool = False  #: Whether it is valid beyond the paper's free field.

    def holds_with(self, propagation: Propagation) -> bool:
        """Return whether the method can run with a propagation.

        Args:
            propagation: How sound travels from the sources to the microphones.
        """
        # A propagation that is not valid at every frequency is a table of transfer functions. Any
        # network can be trained on such a table.
        can_be_learned = self.model_kind is not None and not propagation.has_any_frequency
        return propagation.is_default or self.takes_any_propagation or can_be_learned

    def locate(self, problem: Problem, sources: int, model: Model | None = None) -> Located:
        """Return the sources' positions in all scenes of a problem.

        Args:
            problem: The data of B scenes, and their site.
            sources: How many sources to find in each scene.
            model: The trained model, if the method needs one.
        """
        # The data's columns are sorted by strength, and the search needs only the leading ones.
        if len(problem.data) == 1:
            return self.run(problem.with_leading_columns(sources), sources, model)

        # A batch runs a chunk of scenes at a time, which bounds the memory.
        by_chunk = []
        for rows in problem.chunks(sources):
            chunk = problem.scenes(rows).with_leading_columns(sources)
            by_chunk.append(self.run(chunk, sources, model))
        positions, searched_again, counts = zip(*by_chunk, strict=True)
        return Located(np.concatenate(positions), _joined(searched_again), _joined(counts))


def _network(problem: Problem, sources: int, model: Model | None) -> Located:
    """Return the positions that a trained model gives."""
    from sfd_keras.networks.inference import locate  # This imports TensorFlow, which is slow.

    assert model is not None
    # The problem has scaled each scene to unit energy, but the model takes pressures in Pa.
    pressure = problem.pressure * problem.scene_norms[:, None]
    predicted = locate(model, pressure, problem.site.microphones)
    # The model's stored description, its card, has a flag for whether the model counts sources.
    counts = predicted.counts if model.card.counts else None
    return Located(predicted.positions[:, :sources], counts=counts)


def _hybrid(problem: Problem, sources: int, model: Model | None) -> Located:
    """Return the maximum-likelihood fit that starts from a trained model's positions."""
    start = _network(problem, sources, model).positions
    fit, searched_again = polish(problem, start)
    return Located(fit.positions, searched_again)


def _gridless(problem: Problem, sources: int, _model: Model | None) -> Located:
    """Return the maximum-likelihood fit that starts from a greedy search."""
    fit, searched_again = gridless(problem, sources)
    return Located(fit.positions, searched_again)


def _sparse(step: float, problem: Problem, sources: int, _model: Model | None) -> Located:
    """Return the positions of orthogonal matching pursuit, on a grid with that step in m."""
    return Located(matching_pursuit(problem, sources, step))


def _rgf(order: int, problem: Problem, sources: int, _model: Model | None) -> Located:
    """Return the positions of the reciprocity gap, with spherical harmonics up to that order."""
    return Located(reciprocity_gap(problem, sources, order))


#: The name of the method that runs the networks without refinement. Given a recording instead of a
#: snapshot, it runs the networks for recordings, outside this registry.
NETWORK = "network"
#: The methods for one tone or band, by their names. "Proposed" is the paper's name for its two
#: networks, "Baseline" for one network that gives all positions at once, and "L_base" for that
#: network's loss on the positions. The paper also compares with orthogonal matching pursuit (OMP)
#: on two grids, and with the reciprocity gap truncated at three orders.
METHODS = {
    NETWORK: Method("The two networks alone", _network, model_kind="network"),
    "hybrid": Method("The networks, then refinement", _hybrid, model_kind="network", refined=True),
    "gridless": Method(
        "Greedy search, then refinement",
        _gridless,
        refined=True,
        needs_one_snapshot=False,
        takes_any_propagation=True,
    ),
    PAPER_LAYERS: Method(
        "The paper's Proposed, with its own layers", _network, model_kind=PAPER_LAYERS
    ),
    "baseline": Method(
        "The paper's Baseline: one network", _network, model_kind="baseline", min_sources=2
    ),
    "position-loss": Method(
        "Two stages with the paper's position loss, L_base",
        _network,
        model_kind="position-loss",
        min_sources=2,
    ),
    "sparse": Method(
        "OMP on a 0.1 m grid",
        partial(_sparse, 0.1),
        needs_one_snapshot=False,
        takes_any_propagation=True,
    ),
    "sparse-0.2": Method(
        "OMP on a 0.2 m grid",
        partial(_sparse, 0.2),
        needs_one_snapshot=False,
        takes_any_propagation=True,
    ),
    "rgf": Method("Reciprocity gap to order 7", partial(_rgf, 7)),
    "rgf-6": Method("Reciprocity gap to order 6", partial(_rgf, 6)),
    "rgf-5": Method("Reciprocity gap to order 5", partial(_rgf, 5)),
}
#: The name of the method for whole recordings, which refines what the networks for recordings find.
#: It takes time signals and no ``Problem``, so it has no entry in ``METHODS``.
BROADBAND = "broadband"
#: The description of every method that the user can name.
SUMMARIES = {
    BROADBAND: "For recordings: the networks, then refinement",
    **{name: method.summary for name, method in METHODS.items()},
}


def check_sources(name: str, sources: int) -> None:
    """Refuse a number of sources for which a method would be the same as ``network``.

    Args:
        name: The method's key in ``METHODS``.
        sources: How many sources it is to find.
    """
    if sources < METHODS[name].min_sources:
        raise InputError(f"with one source {name} is the same as network; use --method network")


def method_named(name: str) -> Method:
    """Return a method of the registry, or refuse a name that it does not have.

    Args:
        name: The name that the user gave. "broadband" is refused too, although the message lists
            it, so a caller that takes recordings must handle that name first.
    """
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"there is no method {name!r}; choose from {', '.join(SUMMARIES)}")
    return METHODS[name]
