"""The periodic kernel."""

import re
from typing import Any, ClassVar, Self

import attrs
import numpy as np
from numpy.random import Generator

import chdp_core as chdp
from chdp_core import Array, Data, Params, numerics
from chdp_plugins.kernels import paper
from chdp_plugins.kernels.hierarchy import PER_PAIR, Hierarchy, KernelHierarchy
from chdp_plugins.kernels.periodic.curves import PeriodicCurves
from chdp_plugins.kernels.periodic.jumps import PeriodJump
from chdp_plugins.kernels.periodic.waves import periodic_log_kernel, resultant
from chdp_plugins.options import filled, positive

__all__ = ["Bandwidth", "Hierarchy", "PeriodicKernel"]

_DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0}
_DAYS |= {"month": 365.25 / 12, "year": 365.25}
# The periodogram looks at this many responses at most.
_MOST_SERIES = 24


def detrended(x: Array, values: Array) -> Array:
    """Less each column's straight line, unless that line is too weak to hide a cycle."""
    x, values = x - x.mean(), values - values.mean(axis=0)
    line = np.outer(x, x @ values / max(x @ x, 1e-300))
    return values - line * ((line**2).sum(axis=0) > 0.4 * (values**2).sum(axis=0))


def strongest_period(x: Array, group: Array, values: Array) -> float:
    """The peak of the groups' summed periodograms; each group may have its own phase."""
    if not np.ptp(x):
        return 1.0
    extent, total = (x.min(), x.max()), np.zeros(1)
    for d in np.argsort(-np.bincount(group), kind="stable")[:30]:
        if (rows := group == d).any():
            frequency, power = numerics.periodogram(
                x[rows], detrended(x[rows], values[rows]), extent
            )
            total = total + power
    return float(1 / frequency[np.argmax(np.where(numerics.searchable(x, frequency), total, -1.0))])


def _as_period(value: Any) -> Any:
    """A number; or a length of time, checked and kept as text until the column's type is known."""
    if isinstance(value, str):
        _in_days(value)
    elif value is not None and not 0 < float(value) < np.inf:
        raise ValueError(f"period must be above zero; got {value!r}")
    return value


def _in_days(text: str) -> float:
    match = re.fullmatch(r"\s*(\d+\.?\d*)?\s*([a-z]+?)s?\s*", text.lower())
    if not match or match[2] not in _DAYS or not float(match[1] or 1):
        units = ", ".join(_DAYS)
        raise ValueError(f'period is a number, or a time such as "7 days" ({units}); got {text!r}')
    return float(match[1] or 1) * _DAYS[match[2]]


@attrs.frozen
class Bandwidth:
    """σ²_jd is inverse-gamma with mean h_j and variance m².

    log h_j ~ Normal(log_mean, log_sd²) and m² ~ InverseGamma(spread_shape, spread_scale).
    """

    log_mean: float | None = None
    log_sd: float | None = attrs.field(default=None, validator=positive)
    spread_shape: float | None = attrs.field(default=None, validator=positive)
    spread_scale: float | None = attrs.field(default=None, validator=positive)


def _bandwidth_prior(params: Params) -> numerics.InverseGamma:
    mean = params["bandwidth_mean"]
    excess = mean**2 / params["bandwidth_spread"]
    return numerics.InverseGamma(2 + excess, mean * (1 + excess))


@attrs.frozen(kw_only=True)
class PeriodicKernel(numerics.ContinuousKernel):
    """Each cluster recurs: K = exp(−2 sin²((x − μ_jd) / λ_jd) / σ²_jd), with period πλ.

    The variable ``phase`` is μ / πλ, uniform on (−½, ½).

    In the paper: Section 3.2, "Examples of Kernels for Dependent Weights"; the priors are in
    Appendix B.1, "Prior Specification".

    Attributes:
        covariate: the column's name.
        range: the values mapped to 0 and 1, the scale on which the priors are stated.
        period: the period, if known, in the covariate's units; for dates, days or "1 year".
        log_period: the two-level prior of log πλ. Default: around the periodogram's peak.
        bandwidth: the two-level prior of σ².
    """

    name: ClassVar[str] = "periodic"
    derivation: ClassVar[chdp.Derivation] = chdp.Derivation(
        "periodic kernel", updates=("log_kernel", "variables", "frequency")
    )
    period: Any = attrs.field(default=None, converter=_as_period)
    log_period: Hierarchy | None = None
    bandwidth: Bandwidth = attrs.Factory(Bandwidth)

    def resolve(self, data: Data, priors: str) -> Self:
        kernel, column = super().resolve(data, priors), data.columns[self.covariate]
        as_paper = priors == "paper"
        bandwidth = Bandwidth(-1.0, 0.5, 26.0, 1.0) if as_paper else Bandwidth(0.0, 1.5, 3.0, 2.0)
        kernel = attrs.evolve(kernel, bandwidth=filled(self.bandwidth, bandwidth))
        if self.period is not None and self.log_period is not None:
            raise chdp.ChdpError(
                f"The kernel on {self.covariate!r} takes period or log_period, not both."
            )
        if isinstance(self.period, str):
            if column.dtype.kind != "M":
                raise chdp.ChdpError(
                    f"The covariate {self.covariate!r} holds numbers, not dates, so give its "
                    f"period as a number in the same units rather than {self.period!r}."
                )
            return attrs.evolve(kernel, period=_in_days(self.period))
        if self.period is not None:
            return kernel
        given, default = self.log_period or Hierarchy(), Hierarchy(np.log(np.pi) - 2, 0.5, 5.0, 1.0)
        if not as_paper:
            peak = 1.0
            if given.mean is None:
                peak = strongest_period(kernel.encode(column), data.group, _series(data))
            default = Hierarchy(float(np.log(peak)), 0.25, 1.0, 0.001)
        return attrs.evolve(kernel, log_period=filled(given, default))

    def variables(self, data: Data) -> list[chdp.Variable | chdp.Quantity]:
        prior = self.bandwidth
        spread = numerics.InverseGamma(prior.spread_shape, prior.spread_scale)
        return [
            *(self.log_period.variables("log_period") if self.log_period else ()),
            chdp.Variable("phase", PER_PAIR, numerics.Uniform(-0.5, 0.5)),
            chdp.Variable(
                "bandwidth_mean",
                ("component",),
                numerics.LogNormal(prior.log_mean, prior.log_sd),
                hyper=True,
            ),
            chdp.Variable("bandwidth_spread", (), spread, hyper=True),
            chdp.Variable("bandwidth", PER_PAIR, _bandwidth_prior),
            chdp.Quantity("period", PER_PAIR, lambda p: self.span / self.frequency(p)),
            chdp.Quantity(
                "peak",
                PER_PAIR,
                lambda p: self.range[0] + p["phase"] % 1 * self.span / self.frequency(p),
            ),
        ]

    def frequency(self, params: Params) -> Array:
        """(D, J) cycles per unit of the scaled covariate."""
        if self.period is None:
            return np.exp(-params["log_period"])
        return np.full(params["phase"].shape, self.span / self.period)

    def log_kernel(self, x: Array, group: Array, params: Params) -> Array:
        sharpness = 2 / params["bandwidth"]
        return periodic_log_kernel(x, group, self.frequency(params), params["phase"], sharpness)

    def global_params(self, params: Params) -> Params:
        """The phase has no global value in the model, so this takes the groups' circular mean."""
        phase = np.angle(np.exp(2j * np.pi * params["phase"]).sum(axis=0)) / (2 * np.pi)
        names = [name for name in ("bandwidth", "log_period") if name in params]
        return {"phase": phase[None]} | {name: params[f"{name}_mean"][None] for name in names}

    def start(self, rng: Generator, data: Data, z: Array, params: Params) -> Params:
        """Each component's period at the peak of its own periodogram, weighed by the prior."""
        x, start = self.encode(data.columns[self.covariate]), dict(params)
        if self.log_period is not None and np.ptp(x):
            mean = self._peaks(x, data.group, z, len(params["bandwidth_mean"]))
            start["log_period_mean"] = mean
            start["log_period"] = np.tile(mean, (len(data.groups), 1))
        turns = np.angle(resultant(x, data.group, z, self.frequency(start))) / (2 * np.pi)
        turns += rng.normal(0, 0.01, turns.shape)
        start["phase"] = turns - np.rint(turns)
        for name in ("bandwidth", "bandwidth_mean"):
            start[name] = np.ones_like(params[name])
        return start

    def _peaks(self, x: Array, group: Array, z: Array, size: int) -> Array:
        prior: Any = self.log_period
        peaks, largest = np.full(size, float(prior.mean)), np.argsort(-np.bincount(group))[:8]
        for j in np.unique(z):
            found = [
                numerics.periodogram(x[rows], 1.0 * (z[rows, None] == j), (x.min(), x.max()))
                for rows in (group == d for d in largest)
            ]
            keep = numerics.searchable(x, found[0][0])
            log_period = -np.log(found[0][0][keep])
            score = sum(power[keep] for _, power in found)
            log_prior = -0.5 * ((log_period - prior.mean) / prior.sd) ** 2
            peaks[j] = log_period[np.argmax(score + log_prior)]
        return peaks

    def known_period(self) -> float | None:
        return self.period

    def updates(self, sweep: str) -> list[chdp.Update]:
        if sweep != "paper":
            return [PeriodJump(), KernelHierarchy(), PeriodicCurves()]
        return [
            paper.PaperLocation(),
            paper.PaperPeriod(),
            paper.PaperSlice(),
            paper.PaperPeriodicBandwidth(),
            KernelHierarchy(),
            paper.PaperPeriodicHyperparameters(),
        ]


def _series(data: Data) -> Array:
    """The responses to search for a period: the first few, or the logs of the largest counts."""
    if isinstance(data.y, np.ndarray):
        return numerics.filled(data).y[:, :_MOST_SERIES]
    return np.log1p(data.y[:, np.argsort(-data.y.sum(axis=0))[:_MOST_SERIES]].toarray())


@chdp.hookimpl
def chdp_kernels() -> list[type]:
    return [PeriodicKernel]


@chdp.hookimpl
def chdp_updates() -> list[type]:
    return [
        paper.PaperLocation,
        paper.PaperPeriod,
        paper.PaperPeriodicBandwidth,
        paper.PaperPeriodicHyperparameters,
        PeriodicCurves,
        PeriodJump,
    ]
