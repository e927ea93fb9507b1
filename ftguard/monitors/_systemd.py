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
        ours = os.environ.get("WATCHDOG_PID", "") in ("", str(os.getpid()))
        speaks = ours and address.startswith(("/", "@")) and not relay.in_worker()
        self._address = ("\0" + address[1:] if address[0] == "@" else address) if speaks else None
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        self._gap = min(int(microseconds) / 1e7, 0.1) if microseconds.isdecimal() else 0.1
        self._fed_at: float | None = None

    def feed(self) -> None:
        now = time.monotonic()
        if self._fed_at is None or now - self._fed_at >= self._gap:
            self._send(b"WATCHDOG=1" if self._fed_at else b"READY=1\nWATCHDOG=1")
            self._fed_at = now

    def stopping(self) -> None:
        self._send(b"STOPPING=1")

    def _send(self, state: bytes) -> None:
        if self._address is not None:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as pipe:
                pipe.setblocking(False)
                pipe.sendto(state, self._address)
