"""systemd's notification socket, by which a service feeds its watchdog."""

from __future__ import annotations

import os
import socket
import time
from contextlib import suppress

from ftguard._workers import relay


class ServiceManager:
    """Does nothing unless this process is a service that is expected to report."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        # Behind a launcher the watchdog is the launcher's, but only we know when we are ready.
        self._feeds = os.environ.get("WATCHDOG_PID", "") in ("", str(os.getpid()))
        speaks = address.startswith(("/", "@")) and not relay.in_worker()
        self._address = ("\0" + address[1:] if address[0] == "@" else address) if speaks else None
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        self._gap = min(int(microseconds) / 1e7, 0.1) if microseconds.isdecimal() else 0.1
        self._fed_at: float | None = None

    def feed(self) -> None:
        now = time.monotonic()
        if self._fed_at is None:
            self._send(b"READY=1\nWATCHDOG=1" if self._feeds else b"READY=1")
        elif self._feeds and now - self._fed_at >= self._gap:
            self._send(b"WATCHDOG=1")
        else:
            return
        self._fed_at = now

    def stopping(self) -> None:
        self._send(b"STOPPING=1")

    def _send(self, state: bytes) -> None:
        if self._address is not None:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as pipe:
                pipe.setblocking(False)
                pipe.sendto(state, self._address)
