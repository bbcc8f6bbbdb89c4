import numpy as np
import pytest
from scipy.special import logsumexp

from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import spec_from_arguments
from chdp_core.runs import chains
from chdp_core.runs.chains import Plan, Segment, advance, begin
from tests.runs.helpers import COLUMNS, SHORT, table


def plan_of(**options):
    return Plan.of(prepare(spec_from_arguments(**COLUMNS | SHORT | options), table()))


@pytest.mark.parametrize("sweep", ["default", "paper"])
def test_where_segments_end_has_no_effect(sweep):
    _, whole = advance(plan_of(sweep=sweep, thin=2), Segment(0))
    checkpoint, pieces = None, []
    for _ in range(SHORT["warmup"] + SHORT["draws"]):
        checkpoint, piece = advance(plan_of(sweep=sweep, thin=2), Segment(0, checkpoint, seconds=0))
        pieces.append(piece["posterior"])
    for key, draws in whole["posterior"].items():
        np.testing.assert_array_equal(np.concatenate([piece[key] for piece in pieces]), draws)


def test_thinning_keeps_every_other_sweep_and_counts_them_all():
    _, every = advance(plan_of(draws=10), Segment(0))
    _, thinned = advance(plan_of(draws=5, thin=2), Segment(0))
    np.testing.assert_array_equal(thinned["posterior"]["alpha"], every["posterior"]["alpha"][1::2])
    proposals = every["sample_stats"]["proposals"]
    np.testing.assert_array_equal(
        thinned["sample_stats"]["proposals"], proposals[::2] + proposals[1::2]
    )


def test_each_chain_and_seed_has_its_own_stream():
    segments = [
        (plan_of(seed=seed, draws=1), Segment(chain)) for seed in (1, 2) for chain in (0, 1)
    ]
    assert len({advance(*segment)[1]["posterior"]["alpha"][0] for segment in segments}) == 4


def test_statistics_describe_the_draw():
    plan = plan_of()
    checkpoint, recorded = advance(plan, Segment(0))
    _, state = begin(plan, Segment(0, checkpoint))
    stats = recorded["sample_stats"]
    expected = logsumexp(state["log_probability"] + state["log_likelihood"], axis=1).sum()
    assert stats["log_density"][-1] == pytest.approx(expected, rel=1e-12)
    assert stats["n_clusters"].tolist() == [len(set(z)) for z in recorded["posterior"]["z"]]
    assert ((stats["acceptance"] >= 0) & (stats["acceptance"] <= 1)).all()


def test_a_segment_holds_a_bounded_number_of_draws(monkeypatch):
    plan = plan_of(draws=10**7)
    monkeypatch.setattr(chains, "SEGMENT_BYTES", 3 * plan.draw_bytes)
    assert len(advance(plan, Segment(0))[1]["posterior"]["z"]) == 3
