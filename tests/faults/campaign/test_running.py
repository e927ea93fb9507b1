"""One seed gives one report, however the trials are run, stopped and resumed."""

import decimal
import os
import signal
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import pytest

from ftguard.faults import CampaignError, Report, campaign
from ftguard.faults._campaign import isolation, scheduling
from tests.faults.campaign.conftest import SEED, TRIALS
from tests.faults.campaign.subjects import FEW, add, bubble

ROOT = Path(__file__).parents[3]


def again(**options):
    return campaign(**{"fn": bubble, "args": (FEW,), "trials": TRIALS, "seed": SEED, **options})


def interrupt_after(trials):
    def progress(done, total):
        if done >= trials:
            raise KeyboardInterrupt

    return progress


def test_more_workers_give_the_same_report(bare):
    seen = []
    assert again(workers=2, progress=lambda *counts: seen.append(counts)) == bare
    assert seen == sorted(set(seen))
    assert seen[-1] == (TRIALS, TRIALS)


def test_a_killed_worker_is_replaced(bare, monkeypatch):
    run, batches = isolation.Host.run, []

    def killed_once(host, numbers):
        batches.append(numbers)
        if len(batches) == 3:
            os.kill(host._worker.worker.pid, signal.SIGKILL)
        return run(host, numbers)

    monkeypatch.setattr(isolation.Host, "run", killed_once)
    assert again(workers=1) == bare


def test_an_executor_gives_the_same_report(bare):
    with ThreadPoolExecutor(2) as executor:
        assert again(executor=executor, workers=1) == bare


def test_a_lost_batch_is_sent_again_but_not_for_ever():
    def losing(times):
        sent = []

        def submit(numbers):
            sent.append(numbers)
            future = Future()
            future.set_exception(OSError()) if len(sent) <= times else future.set_result([])
            return future

        return list(scheduling.in_order(submit, range(2), size=1, ahead=1))

    assert losing(2) == [(range(1), []), (range(1, 2), [])]
    with pytest.raises(OSError):
        losing(3)


DASK = """
import os, signal, sys
sys.modules.update(numpy=None, pandas=None, scipy=None)  # half of each process's start-up
from distributed import Client, LocalCluster
from ftguard.faults import campaign
from tests.faults.campaign.subjects import FEW, bubble

if __name__ == "__main__":
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=sys.argv[1],
        ) as cluster,
        Client(cluster) as client,
    ):
        pids, killed = client.run(os.getpid), []

        def kill_one(done, total):
            if not killed:
                tasks = client.processing()
                killed.append(max(tasks, key=lambda worker: len(tasks[worker])))
                os.kill(pids[killed[0]], signal.SIGKILL)

        report = campaign(
            bubble, (FEW,), trials=int(sys.argv[2]), seed=int(sys.argv[3]),
            executor=client.get_executor(), workers=1, progress=kill_one,
        )
    assert killed
    report.save(os.path.join(sys.argv[1], "report.json"))
"""


@pytest.mark.timeout(900)
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_report(bare, tmp_path):
    if find_spec("distributed") is None:
        pytest.skip("needs the dask extra")
    (tmp_path / "cluster.py").write_text(DASK)
    done = subprocess.run(
        [sys.executable, tmp_path / "cluster.py", tmp_path, str(TRIALS), str(SEED)],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert Report.load(tmp_path / "report.json") == bare


def test_an_interrupted_campaign_goes_on(bare, tmp_path):
    path = tmp_path / "progress.json"
    with pytest.raises(KeyboardInterrupt):
        again(resume=path, progress=interrupt_after(100))
    saved = path.read_text()
    assert 100 <= Report.load(path).trials < TRIALS
    with pytest.raises(CampaignError, match="belongs to another campaign"):
        again(resume=path, args=([*FEW[:2], 10, *FEW[3:]],))
    assert path.read_text() == saved
    seen = []
    assert again(resume=path, progress=lambda done, total: seen.append(done)) == bare
    assert seen[0] > 100
    with pytest.raises(CampaignError, match="already holds 400 trials"):
        again(resume=path, trials=10)


@pytest.mark.usefixtures("in_process")
def test_an_exhaustive_campaign_goes_on_too(tmp_path):
    options = {"args": (1, 2), "exhaustive": True, "word_size": 8, "kinds": "memory"}
    with pytest.raises(KeyboardInterrupt):
        campaign(add, resume=tmp_path / "p", progress=interrupt_after(11), **options)
    report = campaign(add, resume=tmp_path / "p", **options)
    assert (report.trials, report.interval("silent", "memory")) == (40, (0.6, 0.6))


def test_stopping_at_a_precision(bare):
    report = again(trials=100_000, precision=0.052, workers=2)
    assert report == bare
    assert max(high - low for low, high in map(report.interval, report.counts)) <= 2 * 0.052
    short = again(trials=50, precision=0.001, seed=SEED + 1)
    assert short.notes == ["The trials ran out before a precision of 0.001."]
    assert short.failures[:5] != bare.failures[:5]


def test_every_trial_has_the_callers_decimal_context():
    def third(n):
        return decimal.Decimal(n) / 3

    with decimal.localcontext(prec=2), ThreadPoolExecutor(1) as pool:
        options = {"trials": 2, "kinds": "memory", "check": lambda got: len(got.as_tuple()[1]) < 3}
        for executor in (None, pool):
            report = campaign(third, (1,), executor=executor, workers=1, **options)
            assert (report.answer, report.counts["masked"]) == ("Decimal('0.33')", 2)
