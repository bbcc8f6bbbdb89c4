"""Work in a forked copy gives what it would give here, and leaves no process behind."""

import os
import sys
import threading
import time

import psutil
import pytest

from chdp_core.report import Plot, Section, write_page
from chdp_plugins.report import forked

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks")


@pytest.fixture(autouse=True)
def two_cores_and_one_thread(monkeypatch):
    monkeypatch.setattr(forked, "allowed_threads", lambda: 2)
    monkeypatch.setattr(threading, "active_count", lambda: 1)
    monkeypatch.setattr(forked, "_MOST_KILOBYTES", float("inf"))


def own_id():
    return str(os.getpid()).encode()


def test_a_free_core_takes_the_work():
    with forked.spare_cores() as start:
        assert start(own_id)() != own_id()


def test_a_process_with_threads_does_not_fork(monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: 2)
    with forked.spare_cores() as start:
        assert start(own_id)() == own_id()


def test_work_that_kills_its_copy_is_done_here():
    here = own_id()
    with forked.spare_cores() as start:
        assert start(lambda: own_id() if own_id() == here else os._exit(3))() == here


def test_a_busy_core_takes_no_more_and_its_copy_is_ended():
    before = psutil.Process().children()
    with forked.spare_cores() as start:
        start(lambda: time.sleep(3600))
        assert start(own_id)() == own_id()
    assert psutil.Process().children() == before


def test_a_page_is_the_same_on_one_core(tmp_path, monkeypatch):
    plots = [Plot("A line.", lambda figure: figure.subplots().plot([0, 2, 1]))] * 3
    write_page(tmp_path / "two.html", "Lines", [Section("Lines", figures=plots)])
    monkeypatch.setattr(forked, "allowed_threads", lambda: 1)
    write_page(tmp_path / "one.html", "Lines", [Section("Lines", figures=plots)])
    page = (tmp_path / "two.html").read_text()
    assert page.count("base64") >= len(plots)
    assert page == (tmp_path / "one.html").read_text()
