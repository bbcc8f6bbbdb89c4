"""Updates of the weights: ξ, q, and bolder moves that rescale q or draw a kernel anew."""

from collections.abc import Iterator
from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Model, State, Stats, Step, moves
from chdp_core.numerics import LogGamma, accept, log_sum_exp
from chdp_plugins.updates.trials import stand_apart


@attrs.frozen
class Xi:
    """Gibbs: ξ_i ~ Exp(Σ_j q_jd K_ij), held as ``log_xi``.

    In the paper: Section 4.1, "A Data Augmentation Trick", and Appendix A.3, "Latent Cell-specific
    Parameters".
    """

    name: ClassVar[str] = "xi"
    stage: ClassVar[moves.Stage] = moves.Stage.AUGMENT

    def steps(self, model: Model) -> Iterator[Step]:
        def run(rng: Generator, state: State) -> None:
            noise = rng.standard_exponential(len(model.data))
            state["log_xi"] = np.log(noise) - moves.log_normaliser(state)

        yield Step(self.name, run, reads=["log_weights", "log_kernel"], writes=["log_xi"])


@attrs.frozen
class Weights:
    """Gibbs: q_jd ~ Gamma(N_jd + a_j, 1 + S_jd).

    In the paper: Section 4.1, "A Data Augmentation Trick", and Appendix A.2, "Dataset-specific
    Parameters for Component Likelihood".
    """

    name: ClassVar[str] = "weights"
    stage: ClassVar[moves.Stage] = moves.Stage.WEIGHTS

    def steps(self, model: Model) -> Iterator[Step]:
        def run(rng: Generator, state: State) -> None:
            shape = state["counts"] + moves.gamma_shape(state)
            log_rate = np.logaddexp(0.0, moves.log_exposure(state))
            state["log_q"] = LogGamma(shape).draw(rng, shape.shape) - log_rate

        if moves.has_gamma_weights(model):
            yield Step(
                self.name, run, reads=[*moves.XI_READS, *moves.shape_keys(model)], writes=["log_q"]
            )


@attrs.frozen
class Rescale:
    """Gibbs: each group's Σ_j q_jd, which the data say nothing about, from Gamma(Σ_j a_j, 1)."""

    name: ClassVar[str] = "rescale"
    supplementary: ClassVar[bool] = True

    def steps(self, model: Model) -> Iterator[Step]:
        def run(rng: Generator, state: State) -> None:
            log_q = state["log_q"]
            total = LogGamma(moves.gamma_shape(state).sum(axis=-1)).draw(rng, log_q.shape[:1])
            state["log_q"] = log_q + (total - log_sum_exp(log_q))[:, None]

        if moves.has_gamma_weights(model):
            yield Step(self.name, run, reads=list(model.weights.keys), writes=["log_q"])


@attrs.frozen
class KernelRefresh(moves.Occasional):
    """Independence Metropolis from the prior, for whole components or for single groups of them.

    An empty component nearly always accepts, and so keeps offering rows a new place.

    Attributes:
        probability: of running in any one sweep. Default: 100 / n, and at least 0.3.
    """

    name: ClassVar[str] = "kernel_refresh"
    bounds: ClassVar[tuple[float, float]] = (0.3, 1.0)
    stage: ClassVar[moves.Stage] = moves.Stage.KERNELS

    def steps(self, model: Model) -> Iterator[Step]:
        for part in model.kernels:
            if stand_apart(part, "component"):
                yield self._step(moves.KernelTarget(model, part, moves.has_gamma_weights(model)))

    def _step(self, target: moves.KernelTarget) -> Step:
        part = target.part
        whole = moves.over(part, "component")
        per_group = moves.over(part, "group")
        by_group = set(per_group) <= set(whole) and stand_apart(part, "group")

        def run(rng: Generator, state: State) -> Stats | None:
            if not self.due(rng, target.model):
                return None
            single = by_group and rng.random() < 0.5
            names = per_group if single else whole
            params = state.params(part)
            drawn = part.draw(rng, {n: value for n, value in params.items() if n not in names})
            ratio = target(state, drawn) - target(state)
            taken, stats = accept(rng, ratio if single else ratio.sum(axis=0))
            dims = ("group", "component") if single else ("component",)
            state.write(part, moves.choose(part, dims, taken, {n: drawn[n] for n in names}, params))
            return stats

        return Step(
            f"{self.name}:{part.plugin.covariate}",
            run,
            reads=target.reads,
            writes=[part.key(name) for name in whole],
            integrates_out=target.integrates_out,
        )
