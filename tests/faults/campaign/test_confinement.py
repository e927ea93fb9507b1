"""What a machine-level trial can reach. Every target here is the test's own."""

import errno
import os
import signal
import socket
import subprocess
import sys

import pytest

from ftguard.faults import CampaignError, campaign

pytestmark = pytest.mark.usefixtures("machine_level")


def test_a_trial_reaches_nothing_outside_itself(tmp_path):
    from ftguard.faults._campaign.machine.confinement import landlock_version

    def explore(pid, port, path):
        import fcntl
        import resource

        def errno_of(action):
            try:
                action()
            except OSError as error:
                return error.errno
            return 0

        child = subprocess.Popen(["sleep", "60"])
        found = {
            "descriptors": {os.readlink(f"/proc/self/fd/{fd}") for fd in range(3)},
            "session": os.getsid(0) == os.getpid(),
            "folder": os.listdir(),
            "signal": errno_of(lambda: os.kill(pid, signal.SIGTERM)),
            "group": errno_of(lambda: os.killpg(pid, signal.SIGTERM)),
            "owner": errno_of(lambda: fcntl.fcntl(os.pipe()[0], fcntl.F_SETOWN, pid)),
            "limit": errno_of(lambda: resource.prlimit(pid, resource.RLIMIT_CORE, (0, 0))),
            "network": errno_of(lambda: socket.create_connection(("127.0.0.1", port))),
            "outside": errno_of(lambda: os.remove(path)),
            "scratch": errno_of(lambda: os.mkdir("new")),
            "own child": (errno_of(child.terminate), child.wait()),
        }
        raise RuntimeError(list(found.values()))  # so that no bit is ever flipped here

    (tmp_path / "precious").touch()
    command = [sys.executable, "-c", "input()"]
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as bystander,
    ):
        args = bystander.pid, server.getsockname()[1], str(tmp_path / "precious")
        with pytest.raises(CampaignError) as caught:
            campaign(explore, args, level="machine")
        bystander.communicate(b"\n")
    outside = errno.EACCES if landlock_version() else 0
    expected = [{os.devnull}, True, [], *[errno.EPERM] * 5, outside, 0, (0, -signal.SIGTERM)]
    assert str(expected) in str(caught.value)
    assert bystander.returncode == 0
