"""What releases 1.1 and 1.2 added is still there. ``test_promises`` opens their finished runs."""

import shutil

import numpy as np
import pytest

import chdp_core as chdp
from tests.release.record import commands, recipe_names
from tests.release.shared import HERE, QUIET, pinned
from tests.release.test_interrupted_runs import check_kept, check_summaries, segments
from tests.release.test_names import losses


@pytest.fixture(params=["release_1_1", "release_1_2"])
def stored(request):
    return HERE / request.param


def missing(then, now):
    """The entries of nested tables and lists that are gone, or have another value."""
    if isinstance(then, list):
        return [each for each in then if each not in now]
    if not isinstance(then, dict):
        return [] if then == now else [then]
    gone = [key for key in then if key not in now]
    return gone + [
        (key, each) for key in then if key in now for each in missing(then[key], now[key])
    ]


def test_no_name_member_or_parameter_is_lost(stored):
    found = {
        f"{module}.{label}": losses(module, label, each)
        for module, labels in pinned("signatures.json", stored).items()
        for label, each in labels.items()
    }
    assert {label: lost for label, lost in found.items() if lost} == {}


def test_no_command_or_flag_is_lost(stored):
    assert missing(pinned("commands.json", stored), commands()) == []


def test_no_plugin_or_recipe_key_is_lost(stored):
    fit = chdp.load(HERE / "format_2" / "sticky")
    assert missing(pinned("recipe_names.json", stored), recipe_names(fit.recipe)) == []


def test_a_loss_shows():
    then = {"fit": {"--out": True, "--sticky": False}, "keys": ["a", "b"]}
    now = {"fit": {"--out": False}, "keys": ["b", "c"], "cut": {}}
    assert missing(then, now) == [("fit", "--sticky"), ("fit", ("--out", True)), ("keys", "a")]


def test_a_stored_subsample_keeps_every_input_row():
    fit = chdp.load(HERE / "format_2" / "subsample")
    assert len(fit.data) == 100
    np.testing.assert_array_equal(fit.clusters["row"], np.arange(144))
    assert fit.clusters["metacluster"].notna().all()


@pytest.mark.slow
def test_a_run_that_was_stopped_before_it_chose_its_length_resumes(stored, tmp_path):
    folder = stored / "interrupted"
    assert list(segments(folder))
    fit = chdp.resume(shutil.copytree(folder, tmp_path / "run"), **QUIET)
    assert fit.trace["posterior"].sizes["draw"] >= 100
    check_kept(fit, folder)
    check_summaries(tmp_path / "run")
