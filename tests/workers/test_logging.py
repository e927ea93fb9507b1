import logging
import threading

import pytest

from ftguard import WorkerDied, shared_logging
from ftguard._workers.pool import run_isolated
from tests.workers import targets
from tests.workers.support import run_script

log = logging.getLogger("tests.isolated")


def test_records_arrive_once_with_their_extras_and_tracebacks(caplog):
    def work():
        try:
            raise KeyError("k")
        except KeyError:
            lock = threading.Lock()
            log.exception("%s of %d%%", "half", 50, extra={"sizes": [1, 2], "lock": lock})

    run_isolated(work)
    (record,) = caplog.records
    assert (record.name, record.getMessage()) == ("tests.isolated", "half of 50%")
    assert (record.sizes, record.funcName) == ([1, 2], "work")
    assert "lock" in record.lock
    assert "KeyError: 'k'" in caplog.text


def test_levels_follow_the_parent(caplog):
    run_isolated(log.debug, ("hidden",))
    with caplog.at_level(logging.DEBUG, logger="tests"):
        run_isolated(log.debug, ("shown",))
    run_isolated(log.debug, ("hidden again",))
    assert caplog.messages == ["shown"]


def test_a_malformed_record_does_not_fail_the_call():
    def work():
        logging.raiseExceptions = False
        log.error("%d", "not a number")
        logging.raiseExceptions = True
        return "done"

    assert run_isolated(work) == "done"


def test_the_last_record_before_a_crash_arrives(caplog):
    with pytest.raises(WorkerDied):
        run_isolated(lambda: (log.error("last words"), targets.segfault()))
    assert caplog.messages == ["last words"]


def test_handlers_that_imports_and_calls_add_write_nothing_twice(tmp_path):
    (tmp_path / "chatty.py").write_text(
        "import logging, sys, ftguard\n"
        "logging.basicConfig(stream=sys.stdout, format='%(message)s')\n"
        "ftguard.subscribe(lambda event: print('heard', event.kind))\n"
        "logging.getLogger('ftguard').disabled = True\n"
        "def work():\n"
        "    logging.warning('from import')\n"
        "    try: ftguard.watchdog(0.001)(__import__('time').sleep)(60)\n"
        "    except TimeoutError: pass\n"
    )
    (tmp_path / "lazy.py").write_text(
        "import logging\n"
        "log = logging.getLogger('lazy')\n"
        "log.addHandler(logging.FileHandler('lazy.log'))\n"
    )
    script = """
        import chatty, lazy
        from ftguard._workers.pool import run_isolated

        def late():
            import lazy
            lazy.log.warning("from call")

        run_isolated(chatty.work)
        run_isolated(late)
    """
    assert run_script(tmp_path, script) == "from import\nheard timeout\nfrom call\n"
    assert (tmp_path / "lazy.log").read_text() == "from call\n"


@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
def test_shared_logging_gathers_a_pools_records_and_restores_the_handlers(tmp_path, method):
    script = """
        import logging, logging.handlers, multiprocessing, sys, threading, warnings
        from ftguard import shared_logging

        warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
        log = logging.getLogger("app")
        log.addHandler(logging.FileHandler("app.log", delay=True))  # in each child too

        def work(n):
            log.debug("below the level of the one handler")
            log.info("%d", n, extra={"lock": threading.Lock()})

        if __name__ == "__main__":
            kept = logging.handlers.BufferingHandler(10_000)
            kept.setLevel(logging.INFO)
            log.addHandler(kept)
            log.setLevel(logging.DEBUG)
            before = list(log.handlers)
            with shared_logging(), shared_logging("app"):
                log.error("-1")
                with multiprocessing.get_context(sys.argv[1]).Pool(2) as pool:
                    pool.map(work, range(200))
            log.error("200")
            print(sorted(int(each.getMessage()) for each in kept.buffer) == list(range(-1, 201)))
            print(log.handlers == before, threading.active_count())
    """
    assert run_script(tmp_path, script, method) == "True\nTrue 1\n"
    assert len((tmp_path / "app.log").read_text().splitlines()) == 402


def test_shared_logging_takes_only_a_logger():
    with pytest.raises(TypeError, match="logger"), shared_logging(3):
        pass
