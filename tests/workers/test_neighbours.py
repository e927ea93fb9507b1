"""Workers that stall or leak, and what shipping must leave alone."""

import importlib.util
import os
import shutil
import signal
import sys
from pathlib import Path

import cloudpickle
import pytest

import ftguard
from ftguard import WatchdogTimeout, watchdog
from ftguard._workers import pool, protocol, relay, worker
from tests.workers.support import run_script

_leaked = []


def leak(megabytes):
    _leaked.append(b"x" * (megabytes << 20))
    return os.getpid()


def stall_half_way():
    os.write(relay._pipe, protocol.frame(protocol.RETURNED, bytes(1000))[:500])
    os.kill(os.getpid(), signal.SIGSTOP)


def test_a_worker_that_stalls_while_replying_meets_the_deadline(monkeypatch):
    monkeypatch.setattr(worker, "TRANSFER_TIME", 600)
    monkeypatch.setattr(worker, "_STALL_TIME", 0.05)
    with pytest.raises(WatchdogTimeout):
        watchdog(0.3, isolate=True)(stall_half_way)()


@pytest.mark.parametrize(("setting", "is_replaced"), [("20", True), ("plenty", False)])
def test_a_worker_that_has_grown_is_replaced(setting, is_replaced, monkeypatch):
    monkeypatch.setattr("ftguard._workers.process._MEASURE_EVERY", 0)
    monkeypatch.setenv("FTGUARD_WORKER_GROWTH_MB", setting)
    pool.retire_idle()
    first, *others, last = map(watchdog(60, isolate=True)(leak), (0, 5, 30, 0))
    assert others == [first, first]
    assert (last != first) == is_replaced


def test_shipping_leaves_cloudpickles_registry_alone(tmp_path, monkeypatch):
    source = "N = 2\nclass Box: pass\n"
    (tmp_path / "plugin.py").write_text(f"{source}def work(home): return home.N * 21, Box()")
    spec = importlib.util.spec_from_file_location("off_the_path", tmp_path / "plugin.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, spec.name, module)
    spec.loader.exec_module(module)
    before = cloudpickle.list_registry_pickle_by_value()
    result, box = watchdog(60, isolate=True)(module.work)(module)
    assert (result, type(box)) == (42, module.Box)
    assert cloudpickle.list_registry_pickle_by_value() == before


def test_a_worker_runs_this_ftguard_though_the_path_has_another_first(tmp_path):
    shutil.copytree(Path(ftguard.__file__).parent, tmp_path / "other" / "ftguard")
    script = """
        import sys, ftguard
        sys.path.insert(0, "other")
        print(ftguard.watchdog(60, isolate=True)(lambda: ftguard.__file__)() == ftguard.__file__)
    """
    assert run_script(tmp_path, script) == "True\n"


def test_the_plugin_loads_in_a_pytest_without_a_stash(tmp_path):
    run_script(tmp_path, "import pytest; del pytest.StashKey; import ftguard.faults._pytest_plugin")


def test_dask_runs_each_version_on_each_call(tmp_path):
    pytest.importorskip("distributed")
    script = """
        import logging, os, warnings
        warnings.simplefilter("ignore")
        import distributed, ftguard

        def draw():
            return os.urandom(8)

        logging.disable()
        here = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
        with distributed.Client(n_workers=1, threads_per_worker=1, processes=False, **here) as dask:
            voter = ftguard.unanimous()
            vote = ftguard.n_version([draw], voter, run=dask.get_executor())(draw)
            seen = set()
            for _ in range(2):
                try:
                    vote()
                except ftguard.NoConsensus as error:
                    seen.update(error.results.values())
        print(len(seen))
    """
    assert run_script(tmp_path, script) == "4\n"
