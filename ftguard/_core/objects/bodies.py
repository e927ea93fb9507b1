"""The body of a request or a response, recorded as it is read so that it can be read again."""

from __future__ import annotations

import io
import sys
import threading
import weakref
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from tempfile import SpooledTemporaryFile

from ftguard._core import loops
from ftguard._core.call import drive
from ftguard._core.objects.resources import Resource

CHUNK = 64 * 1024
_MOST_IN_MEMORY = 1024 * 1024  # the rest goes to a temporary file

# Gives the next piece, of about the size asked for if that matters to it, or b"" at the end.
Fetch = Callable[[int | None], Awaitable[bytes]]


class _Recording:
    def __init__(self, fetch: Fetch, is_async: bool, survives_cancel: bool) -> None:
        self.fetch = fetch
        self.is_async = is_async
        self.survives_cancel = survives_cancel
        self.cursors: weakref.WeakSet[Cursor] = weakref.WeakSet()
        self.file = SpooledTemporaryFile(_MOST_IN_MEMORY)  # noqa: SIM115  (closed just below)
        weakref.finalize(self, self.file.close)
        self.size = 0
        self.has_ended = False
        self.error: Exception | None = None
        self.lock = threading.Lock()
        self.fetching: Future[None] | None = None


class Cursor(Resource):
    """A place in a body. Nothing is read ahead, and nothing is kept that no other cursor needs."""

    def __init__(self, recording: _Recording, position: int = 0, rest: bytes = b"") -> None:
        self._recording = recording
        self._position = position
        self._rest = rest  # of a piece, which comes before `position`
        self.is_at_start = True
        recording.cursors.add(self)

    @classmethod
    def over(cls, fetch: Fetch, *, is_async: bool, survives_cancel: bool = False) -> Cursor:
        """`survives_cancel` says that an interrupted `fetch` has lost nothing."""
        return cls(_Recording(fetch, is_async, survives_cancel))

    def fork(self) -> Cursor:
        twin = Cursor(self._recording, self._position, self._rest)
        twin.is_at_start = self.is_at_start
        return twin

    @property
    def needs_await(self) -> bool:
        """Whether some of the body has yet to come from an async source."""
        return self._recording.is_async and not self._recording.has_ended

    async def take(self, most: int | None = None) -> bytes:
        """The next piece, or b"" at the end."""
        piece = await self.peek(most)
        most = len(piece) if most is None else most
        self._rest = piece[most:]
        self.is_at_start &= not piece[:most]
        return piece[:most]

    async def peek(self, wanted: int | None = None) -> bytes:
        recording = self._recording
        while not self._rest:
            with recording.lock:
                if self._position < recording.size:
                    recording.file.seek(self._position)
                    self._rest = recording.file.read(CHUNK)
                    self._position += len(self._rest)
                    break
                if recording.error is not None:  # ending quietly would pass for a shorter body
                    raise recording.error
                if recording.has_ended:
                    break
                anothers_fetch = recording.fetching
                recording.fetching = anothers_fetch or Future()
            if anothers_fetch is None:
                await self._fetch(wanted)
            elif recording.is_async:
                await loops.current().wait(anothers_fetch)
            else:
                anothers_fetch.result()
        return self._rest

    async def _fetch(self, wanted: int | None) -> None:
        recording = self._recording
        try:
            self._rest = await recording.fetch(wanted)
            with recording.lock:
                recording.has_ended = not self._rest
                if len(recording.cursors) > 1:
                    recording.file.seek(recording.size)
                    recording.size += recording.file.write(self._rest)
                    self._position = recording.size
        except Exception as error:
            recording.error = error
            raise
        except BaseException:
            if not recording.survives_cancel:
                recording.error = OSError("reading the body was interrupted; its rest is lost")
            raise
        finally:
            finished, recording.fetching = recording.fetching, None
            assert finished is not None
            finished.set_result(None)

    async def whole(self) -> bytes:
        """All that is left, without moving this cursor."""
        reader, pieces = self.fork(), []
        while piece := await reader.take():
            pieces.append(piece)
        return b"".join(pieces)


class BodyFile(io.BufferedIOBase):
    """A cursor as a file, for the frameworks that read one."""

    def __init__(self, cursor: Cursor) -> None:
        self.cursor = cursor

    @classmethod
    def over(cls, read: Callable[[int], bytes]) -> BodyFile:
        async def fetch(wanted: int | None) -> bytes:
            return read(CHUNK)

        return cls(Cursor.over(fetch, is_async=False))

    def readable(self) -> bool:
        return True

    def peek(self, size: int = 0) -> bytes:
        return drive(self.cursor.peek())

    def read1(self, size: int | None = -1) -> bytes:
        return drive(self.cursor.take(None if size is None or size < 0 else size))

    def read(self, size: int | None = -1) -> bytes:
        found = bytearray()
        size = sys.maxsize if size is None or size < 0 else size
        while len(found) < size and (piece := self.read1(size - len(found))):
            found += piece
        return bytes(found)
