"""A program written against ftguard 0.1.0. It and its files in 0.1.0/ never change.

`python -m tests.releases.program_0_1 write FOLDER`, under 0.1.0, wrote those files. With `read`
it checks a copy of them, and with `use` it needs none. Both pass under 0.1.0 and every later one.
"""

import asyncio
import logging
import math
import socket
import sys
from contextlib import suppress
from pathlib import Path

import ftguard
from ftguard import Critical, EccBuffer, Journal, Lockout, faults, reliability, testing
from ftguard.control import Block
from ftguard.durable import SQLiteStore


def ordered(xs):
    for end in range(len(xs) - 1, 0, -1):
        for i in range(end):
            if xs[i] > xs[i + 1]:
                xs[i], xs[i + 1] = xs[i + 1], xs[i]
    return xs


def raised_by(function, *args):
    try:
        function(*args)
    except ftguard.FtguardError as error:
        return error
    raise AssertionError(f"{function} raised nothing")


def guards():
    """Each gives 3 for 9. They wrap built-ins, so that they are stored whole and not by name."""
    root, lockout = math.isqrt, Lockout(after=2)
    return {
        "retry": ftguard.retry(on=OSError, attempts=2, wait=0, rollback=True)(root),
        "reexpress": ftguard.retry(on=OSError, reexpress=faults.perturb(1e-9))(root),
        "block": ftguard.recovery_block([root], math.isfinite, lockout=lockout)(math.acos),
        "vote": ftguard.n_version([root, abs], ftguard.majority(0.1))(math.sqrt),
        "median": ftguard.n_version([root, abs], ftguard.median(), run="threads")(math.sqrt),
        "redundant": ftguard.redundant(margin=0.1)(root),
        "reasonable": ftguard.reasonable(0, 5)(root),
        "watchdog": ftguard.watchdog(60)(root),
        "isolated": ftguard.watchdog(60, isolate=True)(root),
        "supervised": ftguard.supervised()(root),
        "idempotent": ftguard.idempotent_section()(root),
        "checkpointed": ftguard.checkpointed(name="root")(root),
    }


def errors():
    return [
        raised_by(ftguard.recovery_block([math.asin])(math.acos), 9),
        raised_by(ftguard.majority(), [1, 2, 3]),
        raised_by(ftguard.reasonable(0, 1)(abs), 9),
        raised_by(ftguard.SequenceGuard(["a", "b"]).section("b")(abs), 9),
    ]


def other_values():
    failures = reliability.FailureTimes([1, 3, 6, 10, 20, 40, 90, 200])
    with testing.capture_events() as events:
        guards()["block"](9)
    return {
        "critical": Critical({"gain": 2.5}, copies=5, name="gains"),
        "ecc": EccBuffer(b"table"),
        "voters": [ftguard.mean(), ftguard.plurality(), ftguard.at_least(2), ftguard.unanimous()],
        "lockout": Lockout(after=2),
        "event": events[0],
        "failures": failures,
        "fit": reliability.fit(failures),
        "processor": reliability.INTELSAT_VI,
        "standby": reliability.standby([0.1, 0.1]),
        "block failure": reliability.recovery_block_failure([0.1, 0.05, 0.02], 0.01, 0.02),
    }


def check_values(kept):
    assert {name: guard(9) for name, guard in kept["guards"].items()} == dict.fromkeys(guards(), 3)
    raised_by(kept["guards"]["reasonable"], 100)
    failed, split, unreasonable, _ = kept["errors"]
    assert [type(error) for error in kept["errors"]] == [type(error) for error in errors()]
    assert len(failed.failures) == 2 and str(split) and unreasonable.value == 9
    kept["critical"].set({"gain": kept["critical"].get()["gain"] * 2})
    assert (kept["critical"].get(), kept["ecc"].read()) == ({"gain": 5.0}, b"table")
    assert [voter([2, 2, 2]) for voter in kept["voters"]] == [2] * 4
    assert ftguard.recovery_block([abs], lockout=kept["lockout"])(math.acos)(9) == 9
    assert kept["event"].technique == "recovery_block"
    refit = reliability.fit(kept["failures"])
    assert math.isclose(kept["fit"].reliability(10), refit.reliability(10), rel_tol=1e-4)
    assert str(kept["fit"]) and kept["processor"] == reliability.INTELSAT_VI
    assert math.isclose(kept["standby"].mttf, 110)
    assert math.isclose(kept["block failure"].total, 0.0013758742, rel_tol=1e-6)


def everything():
    return {"guards": guards(), "errors": errors(), **other_values()}


def durable_work(store, begun, interrupt=False):
    @ftguard.idempotent_section(key="name", store=store, name="keep")
    def keep(name):
        begun.append(name)
        return everything()

    @ftguard.checkpointed(store, name="job")
    def job():
        state = {"total": Critical(0), "errors": []}
        for item in ftguard.checkpoints(range(4), state, every=1):
            if interrupt and item == 2:
                raise KeyboardInterrupt
            begun.append(item)
            state["total"].set(state["total"].get() + item)
            state["errors"].append(errors()[item])
        return state["total"].get(), len(state["errors"])

    journal = Journal("ledger", {}, store, snapshot_every=2)

    @journal.transaction
    def put(state, name, value):
        state[name] = value

    return keep, job, journal, put


def write(folder):
    socket.gethostname = lambda: "fixture"
    with SQLiteStore(folder / "store.db") as store:
        keep, job, journal, put = durable_work(store, [], interrupt=True)
        keep("values")
        with suppress(KeyboardInterrupt):
            job()
        with journal:
            put("critical", Critical(7))
            put("guard", guards()["vote"])
            put("error", errors()[2])
    faults.campaign(ordered, ([3, 1, 2],), trials=40).save(folder / "campaign.json")
    faults.mutants(ordered, operators="boundary").run([[3, 1, 2]]).save(folder / "mutation.json")


def read(folder):
    with SQLiteStore(folder / "store.db") as store:
        keep, job, journal, put = durable_work(store, begun := [])
        check_values(keep("values"))
        assert (job(), begun) == ((6, 4), [2, 3])
        with journal:
            put("more", 1)
            state = journal.state
            assert (state["critical"].get(), state["guard"](9), state["error"].value) == (7, 3, 9)
    report = faults.Report.load(folder / "campaign.json")
    assert report.trials == sum(report.counts.values()) == 40 and report.exposure["memory"] > 0
    assert faults.compare(report, report).gain == 1
    assert reliability.estimate(report, reliability.INTELSAT_VI).silent.mttc_days > 0
    assert "ordered" in ftguard.reports.campaign_html(report)
    assert faults.MutationReport.load(folder / "mutation.json").dead


def use(folder):
    check_values(everything())
    basket = ["tea"]
    with suppress(OSError), ftguard.transaction(basket):
        basket.clear()
        raise OSError
    assert basket == ["tea"]

    @ftguard.retry(on=OSError, attempts=3)
    async def fetch():
        return "page"

    with testing.skip_waits() as waits, faults.inject(fetch, raises=OSError, on_call=[1, 2]):
        assert (asyncio.run(fetch()), len(waits)) == ("page", 2)
    assert ftguard.stats(fetch).events["retry"] == 2

    count = Critical(0)
    step = Block(lambda count: count + 1, reads=count, writes=count)
    ftguard.ControlLoop([step], period=0.001, timeout=60).run(cycles=3)
    assert count.get() == 3

    def overwrite(folder):
        (folder / "file").write_text("new")

    crashes = faults.crash_test(
        overwrite,
        setup=lambda folder: (folder / "file").write_text("old"),
        after_kill=lambda folder: (folder / "file").read_text() in ("old", "new"),
        raise_on_failure=False,
    )
    assert not crashes.ok and crashes.violations[0].function.endswith("overwrite")
    assert faults.sweep(lambda: ordered([2, 1]), ordered, check=lambda error: True).runs == 2


if __name__ == "__main__":
    from tests.releases import program_0_1  # so that its functions are stored under this name

    logging.disable()
    getattr(program_0_1, sys.argv[1])(Path(sys.argv[2]))
