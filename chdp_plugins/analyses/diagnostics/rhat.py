"""R-hat and the bulk and tail ESS of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

A run judges hundreds of traces after each round of draws. ArviZ takes them one at a time, so these
functions take (trace, chain, draw) arrays. A test holds them to ArviZ's figures.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri

from chdp_core import Array

_TAILS = (0.05, 0.95)


class Figures(NamedTuple):
    """(trace,) each. ``folded`` is the R-hat of the distances from the median."""

    rhat: Array
    folded: Array
    ess: Array
    ess_tail: Array


def _split(traces: Array) -> Array:
    """Each half of a chain as a chain. An odd draw in the middle is left out."""
    half = traces.shape[2] // 2
    return np.concatenate([traces[..., :half], traces[..., -half:]], axis=1)


def _normal_scores(traces: Array) -> Array:
    """Blom's scores of each trace's ranks. Equal values share their mean rank."""
    flat = traces.reshape(len(traces), -1)
    size, order = flat.shape[1], flat.argsort(axis=1)
    ordered, places = np.take_along_axis(flat, order, 1), np.arange(size)
    rises = np.diff(ordered, axis=1, prepend=-np.inf, append=np.inf) > 0
    first = np.maximum.accumulate(np.where(rises[:, :-1], places, 0), axis=1)
    last = np.minimum.accumulate(np.where(rises[:, 1:], places, size)[:, ::-1], axis=1)[:, ::-1]
    ranks = 1 + np.arange(2 * size) / 2  # Each is a mean of two places.
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, ndtri((ranks - 3 / 8) / (size + 1 / 4))[first + last], 1)
    return scores.reshape(traces.shape)


def _variances(traces: Array) -> tuple[Array, Array]:
    """W, the variance within a chain; and var⁺, which adds that between them."""
    length = traces.shape[2]
    within = traces.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (length - 1) / length + traces.mean(axis=2).var(axis=1, ddof=1)


def _rhat(traces: Array) -> Array:
    within, overall = _variances(traces)
    return np.sqrt(overall / within)


def _ess(traces: Array) -> Array:
    """The autocorrelations are summed in pairs for as long as those are positive, as by Geyer."""
    count, chains, length = traces.shape
    padded, total = next_fast_len(2 * length, real=True), chains * length
    spectrum = rfft(traces - traces.mean(axis=2, keepdims=True), padded)
    covariance = irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded) / length
    within, overall = _variances(traces)
    lags = 2 * ((length - 1) // 2)
    correlation = 1 - (within[:, None] - covariance[:, :lags]) / overall[:, None]
    correlation[:, 0] = 1
    even, pairs = correlation[:, ::2], correlation[:, ::2] + correlation[:, 1::2]
    is_summed = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    falling = np.minimum.accumulate(pairs[:, :-1], axis=1)
    # The even lag after the last pair lessens the error for chains that alternate.
    end = np.arange(count), is_summed.sum(axis=1)
    beyond = np.where(pairs[end] >= 0, even[end], np.maximum(even[end], 0))
    time = 2 * (falling * is_summed).sum(axis=1) - 1 + beyond
    return np.where(overall > 0, total / np.maximum(time, 1 / np.log10(total)), total)


def figures(traces: Array) -> Figures:
    """Of finite traces with at least two chains. A figure that is undefined is NaN."""
    halves = _split(traces)
    distances = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    ends = np.quantile(traces, _TAILS, axis=(1, 2), keepdims=True)
    scores = _normal_scores(halves)
    with np.errstate(all="ignore"):
        tails = [_ess(1.0 * (halves <= end)) for end in ends]
        folded = _rhat(_normal_scores(distances))
        return Figures(_rhat(scores), folded, _ess(scores), np.minimum(*tails))
