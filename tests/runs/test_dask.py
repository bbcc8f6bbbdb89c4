"""A real scheduler and worker processes, all on loopback."""

import os
import socket
import subprocess
import sys
from collections import deque
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

import chdp_core as chdp
from chdp_core.runs.workers import open_workers
from chdp_plugins.analyses import streaming
from chdp_plugins.readers import chunks
from tests.runs.helpers import (
    CHDP,
    CHDP_IN_SHORT_SEGMENTS,
    assert_same_draws,
    finish,
    fit_arguments,
    launch,
    short_fit,
    table,
    wait_until,
)

distributed = pytest.importorskip("distributed")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::chdp_core.errors.ChdpWarning")]

# Unlike ``dask scheduler``, this keeps the HTTP server too on a free loopback port.
SCHEDULER = """
import asyncio, distributed

async def main():
    options = dict(host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0")
    async with distributed.Scheduler(**options) as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()

asyncio.run(main())
"""
WORKER = (
    "-m distributed.cli.dask_worker --host 127.0.0.1 --nthreads 1 --no-nanny --no-dashboard "
    "--dashboard-address 127.0.0.1:0"
)


@pytest.fixture
def node(tmp_path_factory):
    """Starts a Python process in a working folder of its own, and ends it after the test."""
    with ExitStack() as stack:

        def start(*arguments, env=None):
            process = subprocess.Popen(
                [sys.executable, *arguments],
                cwd=tmp_path_factory.mktemp("node"),
                env=os.environ | (env or {}),
                stdout=subprocess.PIPE,
                text=True,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


@pytest.fixture
def cluster(node):
    """A client, and the two worker processes."""
    address = node("-c", SCHEDULER).stdout.readline().strip()
    assert address.startswith("tcp://127.0.0.1:")
    workers = [node(*WORKER.split(), address) for _ in range(2)]
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=600)
        yield client, workers


@pytest.mark.parametrize("form", ["tcp://127.0.0.1:{}", "nonsense://{}"])
def test_an_address_with_no_scheduler_is_one_message(tmp_path, form):
    table().to_csv(tmp_path / "rows.csv", index=False)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = form.format(deaf.getsockname()[1])
        run = launch(
            [*CHDP, *fit_arguments(tmp_path / "rows.csv", tmp_path / "run", scheduler=address)],
            env={"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1s"},
        )
        errors = finish(run, 2)
    assert errors.splitlines()[-1].startswith("Error: Cannot reach a Dask scheduler")
    assert "Traceback" not in errors
    assert not (tmp_path / "run").exists()


def test_a_client_gets_the_data_once_a_worker_and_is_left_as_it_was(cluster):
    client, processes = cluster

    def count_visits(visits, task):
        visits.append(task)
        return os.getpid(), len(visits)

    with open_workers(20, scheduler=client) as workers:
        seen = {result for _, result in workers.stream(count_visits, [], deque(range(20)))}
    assert len(seen) == 20
    assert set(dict(seen)) <= {process.pid for process in processes}
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert not [name for names in plugins.values() for name in names if name.startswith("chdp")]


def test_a_killed_worker_changes_no_draw(request, tmp_path):
    pytest.importorskip("chdp_example", reason="docs/example_plugin is not installed")
    client, processes = request.getfixturevalue("cluster")
    rows, path, out = table(), tmp_path / "rows.csv", tmp_path / "run"
    rows[["a", "b"]] = np.abs(rows[["a", "b"]]).round().astype(int)
    rows.to_csv(path, index=False)
    flags = (
        "--response a,b --group g --covariate x:laplace --likelihood poisson --components 4 "
        "--chains 3 --warmup 30 --draws 80 --set sampler.refit_draws=10"
    )
    address = client.scheduler.address
    run = launch(
        [*CHDP_IN_SHORT_SEGMENTS, "fit", path, *flags.split(), "--out", out, "--scheduler", address]
    )

    def busy_workers():
        return [worker for worker, tasks in client.processing().items() if tasks]

    wait_until(lambda: list(out.glob(".chdp/chains/*/checkpoint.npz")), run)
    wait_until(lambda: len(busy_workers()) == 2, run)
    processes[0].kill()
    finish(run)
    assert len(client.nthreads()) == 1
    assert_same_draws(chdp.load(out), chdp.run(out / "recipe.toml", jobs=1, progress=False))


def test_a_worker_killed_while_rows_are_assigned_changes_no_cluster(cluster, tmp_path, monkeypatch):
    client, processes = cluster
    monkeypatch.setattr(chunks, "ROWS", (500, 500))
    table(10_000).to_parquet(tmp_path / "rows.parquet")
    for name in ("local", "cluster"):
        short_fit(tmp_path / "rows.parquet", subsample=300, out=tmp_path / name)
    local, placed = chdp.summarise(tmp_path / "local", jobs=1, progress=False), []

    @contextmanager
    def killing_after_two_chunks(*arguments, **options):
        def count(rows):
            placed.append(rows)
            if len(placed) == 2:
                processes[0].kill()

        yield count

    monkeypatch.setattr(streaming, "progress_bar", killing_after_two_chunks)
    remote = chdp.summarise(tmp_path / "cluster", scheduler=client, progress=False)
    assert len(placed) == 20
    assert len(client.nthreads()) == 1
    assert_same_draws(local, remote)
    assert remote.clusters.equals(local.clusters)
    assert remote.clusters["cluster"].notna().sum() == 10_000


def test_a_closed_client_is_one_message(cluster, tmp_path):
    closed = distributed.Client(cluster[0].scheduler.address, set_as_default=False)
    closed.close()
    with pytest.raises(chdp.ChdpError, match="Client is closed"):
        short_fit(scheduler=closed, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def shadowing(folder, distribution=None, version=None):
    """An environment in which a distribution has another version, or else chdp is absent."""
    if distribution:
        name = f"{distribution.replace('-', '_')}-{version}.dist-info/METADATA"
        text = f"Metadata-Version: 2.1\nName: {distribution}\nVersion: {version}\n"
    else:
        name, text = "chdp_core.py", "raise ModuleNotFoundError(\"No module named 'chdp_core'\")"
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text(text)
    return {"PYTHONPATH": str(folder)}


@pytest.mark.parametrize("late", [False, True], ids=["present", "latecomer"])
@pytest.mark.parametrize(
    ("software", "message"),
    [((), "No module named 'chdp_core'"), (("chdp-framework", "0.9"), "but it has 0.9")],
)
def test_a_worker_without_this_chdp_is_one_message(node, tmp_path, late, software, message):
    environment = shadowing(tmp_path, *software)
    address = node("-c", SCHEDULER, env=environment).stdout.readline().strip()
    with distributed.Client(address, set_as_default=False) as client:
        if not late:
            node(*WORKER.split(), address, env=environment)
            client.wait_for_workers(1, timeout=600)
        with (
            pytest.raises(chdp.ChdpError, match=f"worker tcp://127.0.0.1.* {message}"),
            open_workers(1, scheduler=client) as workers,
        ):
            assert late
            node(*WORKER.split(), address, env=environment)
            list(workers.stream(max, 1, deque([2])))


def test_a_worker_with_another_library_is_named(node, tmp_path):
    address = node("-c", SCHEDULER).stdout.readline().strip()
    node(*WORKER.split(), address, env=shadowing(tmp_path, "scipy", "1.99"))
    with (
        pytest.warns(chdp.ChdpWarning, match=r"has scipy 1\.99"),
        open_workers(1, scheduler=address) as workers,
    ):
        assert list(workers.stream(max, 1, deque([2]))) == [(2, 2)]
