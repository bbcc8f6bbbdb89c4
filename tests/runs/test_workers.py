import os
import signal
import sys
import threading
from collections import deque

import psutil
import pytest

from chdp_core import ChdpError, ChdpWarning
from chdp_core.errors import warn
from chdp_core.runs.processes import with_spares
from chdp_core.runs.tasks import WorkerLost, Workers
from chdp_core.runs.workers import open_workers
from tests.runs.helpers import assert_same_draws, finish, launch, short_fit, wait_until
from tests.support import ROOT


@pytest.fixture(scope="module")
def workers():
    with open_workers(count=2, jobs=2) as pool:
        yield pool


def results(workers, function, shared, tasks):
    return dict(workers.stream(function, shared, deque(tasks)))


def test_shared_data_reaches_each_worker_once(workers):
    def count_visits(visits, task):
        print("What a plugin prints must not get into the replies.")
        visits.append(task)
        return os.getpid(), len(visits)

    seen = results(workers, count_visits, [], range(10)).values()
    assert len(set(seen)) == 10
    assert os.getpid() not in dict(seen)


def test_warnings_and_errors_come_back(workers):
    def complain(_, task):
        warn("careful")
        raise ChdpError("no good") if task == "user" else KeyError("a bug")

    with pytest.warns(ChdpWarning, match="careful"), pytest.raises(ChdpError, match=r"^no good$"):
        results(workers, complain, None, ["user"])
    with pytest.warns(ChdpWarning), pytest.raises(KeyError, match="in complain"):
        results(workers, complain, None, ["bug"])


def test_threads_do_not_oversubscribe(workers):
    def threads(*_):
        import numba
        from threadpoolctl import threadpool_info

        blas = {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}
        return numba.get_num_threads(), blas

    assert results(workers, threads, None, [0]) == {0: (1, {1})}
    with open_workers(count=1, jobs=6) as lone:
        assert lone.threads == 6
        assert results(lone, threads, None, [0])[0][1] == {1}


@pytest.mark.parametrize("disguise", [SystemError, None])
def test_ctrl_c_is_neither_disguised_nor_lost(disguise):
    def compiled_loop(*_):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt as error:
            if disguise:
                raise disguise from error

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            results(Workers(threads=1), compiled_loop, None, [0])
    finally:
        signal.signal(signal.SIGINT, before)


def test_large_tasks_take_turns_unless_jobs_is_given():
    with open_workers(count=4, task_bytes=1e9) as modest:
        assert type(modest) is Workers
    with open_workers(count=4, jobs=2, task_bytes=1e9) as asked:
        assert type(asked) is not Workers


def test_what_cannot_be_sent_runs_here(workers):
    with pytest.warns(ChdpWarning, match="in one process"):
        done = results(workers, lambda _, task: os.getpid(), threading.Lock(), [0, 1])
    assert done == {0: os.getpid(), 1: os.getpid()}


def test_a_lost_worker_is_replaced(workers, tmp_path):
    def die_once(marker, task):
        if task == 1 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return 2 * task

    assert results(workers, die_once, tmp_path / "died", range(4)) == {0: 0, 1: 2, 2: 4, 3: 6}
    assert (tmp_path / "died").exists()


@pytest.mark.slow
def test_a_task_that_kills_every_worker_is_an_error(workers):
    with pytest.raises(WorkerLost, match="status 9") as raised:
        results(workers, lambda _, task: task == "deadly" and os._exit(9), None, ["mild", "deadly"])
    assert raised.value.task == "deadly"


@pytest.mark.filterwarnings("ignore::chdp_core.errors.ChdpWarning")
def test_draws_do_not_depend_on_jobs():
    options = {"chains": 3, "trace_only": False}
    assert_same_draws(short_fit(jobs=1, **options), short_fit(jobs=2, **options))


@pytest.mark.slow
def test_busy_workers_die_with_a_killed_parent(tmp_path):
    program = """
import collections, os, pathlib, sys, time
from chdp_core.runs.workers import open_workers

def work(folder, task):
    (folder / str(os.getpid())).touch()
    time.sleep(3600)

with open_workers(2, 2) as workers:
    list(workers.stream(work, pathlib.Path(sys.argv[1]), collections.deque([0, 1])))
"""
    parent = launch([sys.executable, "-c", program, tmp_path])
    wait_until(lambda: len(list(tmp_path.iterdir())) == 2, parent)
    children = [psutil.Process(int(path.name)) for path in tmp_path.iterdir()]
    parent.kill()
    finish(parent, -signal.SIGKILL)  # Returns once no worker holds the pipe of standard error.

    def is_dead(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(is_dead, children)))


@pytest.mark.slow
def test_a_script_with_its_own_plugin_and_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("""
import os, sys
import attrs
import chdp_core as chdp
from tests.runs.helpers import assert_same_draws, short_fit

print("script runs", file=sys.stderr)
parent = os.getpid()

@attrs.frozen
class Witness:
    name = "witness"

    def steps(self, model):
        def run(rng, state):
            if os.getpid() != parent:
                chdp.errors.warn("seen in a worker")
        yield chdp.Step("witness", run, reads=(), writes=())

parallel = short_fit(add=[Witness()], jobs=2, trace_only=False)
assert parallel.summary["warnings"].count("seen in a worker") == 1
assert_same_draws(parallel, short_fit(add=[Witness()], trace_only=False))
""")
    errors = finish(launch([sys.executable, script], env={"PYTHONPATH": str(ROOT)}))
    assert errors.count("script runs") == 1


def test_a_spare_becomes_a_worker_and_an_unused_one_is_ended():
    before = {*psutil.Process().children()}
    with with_spares(jobs=2, chains=None):
        (spare,) = {*psutil.Process().children()} - before
        with open_workers(count=2, jobs=2) as workers:
            assert spare.pid in results(workers, lambda *_: os.getpid(), None, range(2)).values()
    with with_spares(jobs=2, chains=None), open_workers(count=1, jobs=2):
        assert {*psutil.Process().children()} == before
