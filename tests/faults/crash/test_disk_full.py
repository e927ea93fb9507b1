import errno
import os
import shutil
import subprocess
import time
from contextlib import suppress

import pytest

from ftguard.faults import crash_test
from tests.faults import crash_jobs as jobs
from tests.faults.crash import needs_tracing

pytestmark = needs_tracing


def fill(job, check=jobs.is_old_or_new, setup=jobs.write_old, **options):
    return crash_test(
        job, setup=setup, after_kill=check, fault="disk-full", raise_on_failure=False, **options
    )


def test_an_overwrite_in_place_fails_and_a_rename_passes():
    (violation,) = fill(jobs.save_in_one_line).violations
    assert "write_text" in violation.source
    assert violation.fault == "the disk filled up in this line: write() failed (point 1)"
    report = fill(jobs.save_by_rename, after_rerun=jobs.is_old_or_new, kills=2)
    assert (report.ok, report.points, report.runs) == (True, 2, 3)


def test_checks_learn_how_the_job_ended():
    endings = []

    def note(returned, error):
        endings.append((returned, error and error.errno))

    fill(jobs.save_by_rename, note)
    assert endings == [(True, None), *[(False, errno.ENOSPC)] * 3]


def test_a_short_write_that_goes_unnoticed():
    def save(folder):
        os.write(os.open(folder / "data.tmp", os.O_WRONLY | os.O_CREAT), jobs.new_text().encode())
        os.replace(folder / "data.tmp", folder / "data.json")

    (violation,) = fill(save).violations
    assert "write() was cut short at 7 of 14 bytes" in violation.fault


def by_writev(folder):
    os.writev(os.open(folder / "copy", os.O_WRONLY | os.O_CREAT), [b"01", b"23456789"])


def by_copyfile(folder):
    shutil.copyfile(folder / "source", folder / "copy")


def by_cp(folder):
    command = ["cp", "--reflink=never", "source", "copy"]
    assert subprocess.run(command, cwd=folder, stderr=subprocess.DEVNULL).returncode >= 0


@pytest.mark.parametrize(
    "job", [by_writev, by_copyfile, pytest.param(by_cp, marks=pytest.mark.long)]
)
def test_each_kind_of_write_is_cut_short(job):
    found = set()

    def note(folder, error):
        assert error is None or error.errno == errno.ENOSPC
        found.add((folder / "copy").read_text() if (folder / "copy").exists() else None)

    assert fill(job, note, lambda folder: (folder / "source").write_text("0123456789"))
    assert found == {None, "", "01234", "0123456789"}


def test_what_still_works_on_a_full_disk():
    def job(folder):
        with suppress(OSError):
            (folder / "first").mkdir()
            return
        with pytest.raises(OSError, match="No space"), open(folder / "data.json", "a") as file:
            file.write(" ")
        with pytest.raises(FileExistsError):
            folder.mkdir()
        with open(folder / "data.json", "r+") as file:
            file.write(jobs.new_text())
        os.rename(folder / "data.json", folder / "moved")
        os.remove(folder / "moved")

    def check(folder, error):
        assert error is None
        return sorted(os.listdir(folder)) in ([], ["data.json", "first"])

    assert fill(job, check, recover=lambda: None).runs == 1


def test_an_overwrite_can_be_the_call_that_fails():
    def save(folder):
        with open(folder / "data.json", "r+") as file:
            file.write('{"another": 2}')

    report = fill(save, lambda folder, returned: returned or jobs.is_old_or_new(folder))
    assert "copied on write" in report.violations[0].fault


@pytest.mark.long
def test_a_job_that_waits_for_space_for_ever():
    def job(folder):
        while not (folder / "made").exists():
            with suppress(OSError):
                (folder / "made").mkdir()
            time.sleep(0.01)

    assert "the job raised WatchdogTimeout" in str(fill(job, timeout=2))


def test_a_job_that_needs_no_space_is_refused():
    with pytest.raises(ValueError, match="no call that needs space"):
        fill(lambda folder: os.utime(folder / "data.json"))
