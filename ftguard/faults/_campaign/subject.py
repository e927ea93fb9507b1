"""The call under test: fresh arguments for each run, and the verdict on its answer."""

from __future__ import annotations

import hashlib
import pickle
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import partial
from types import AsyncGeneratorType, CodeType, CoroutineType, GeneratorType, MethodType
from typing import Any, NamedTuple

from ftguard._core import loops
from ftguard._core.agreement import Agreement
from ftguard._workers import shipping
from ftguard.faults._campaign.model import Trial
from ftguard.faults._trials import bits, live
from ftguard.faults._trials.access import ELEMENTS, Holder

Arguments = tuple[Sequence[Any], Mapping[str, Any]]
Mark = Callable[[], object]
Check = Callable[[Any], object]
Classify = Callable[[Trial, Any], str | None]

_same = Agreement()


class Subject(NamedTuple):
    function: Callable[..., Any]
    args: Sequence[Any]
    kwargs: Mapping[str, Any]
    check: Check | None = None
    classify: Classify | None = None

    def packed(self) -> bytes:
        try:
            return shipping.dumps(tuple(self))
        except Exception as error:
            raise TypeError(
                f"the call cannot be sent to a worker process ({error}). Its arguments must be "
                "picklable, and so must the variables that a lambda, a closure or a function of "
                "__main__ uses; create locks, files and generators inside the function"
            ) from error

    @classmethod
    def unpacked(cls, payload: bytes) -> Subject:
        """With a method's `self` and a partial's arguments among the arguments, to be copied."""
        function, args, kwargs, check, classify = shipping.load_call(payload)
        while type(function) in (partial, MethodType):
            if type(function) is MethodType:
                args = (function.__self__, *args)
                function = function.__func__
            else:
                args, kwargs = (*function.args, *args), {**function.keywords, **kwargs}
                function = function.func
        return cls(function, args, kwargs, check, classify)

    def copier(self) -> Callable[[], Arguments]:
        arguments = self.args, self.kwargs
        try:
            return partial(pickle.loads, pickle.dumps(arguments, pickle.HIGHEST_PROTOCOL))
        except Exception:  # such as a lambda among them
            return partial(deepcopy, arguments)

    def digest(self) -> str:
        """Tells this call from one with other data, or with another check."""
        digest = hashlib.sha256()
        for _, _, value in live.places([Holder([*self], ELEMENTS, None, None)]):
            buffer = bits.byte_view(value) if bits.is_buffer(type(value)) else None
            digest.update(buffer or shipping.dumps(value))
        for function in (self.check, self.classify):
            code = getattr(function, "__code__", None)
            plain = code and [each for each in code.co_consts if type(each) is not CodeType]
            digest.update(repr(code and (code.co_code, code.co_names, plain)).encode())
        return digest.hexdigest()

    def answer(
        self,
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        start: Mark = int,
        stop: Mark = int,
    ) -> Any:
        """Run the call to its end. If it returns None, its answer is what it made of its input.

        `start` and `stop` are called just around the work, so not around an event loop's set-up.
        """
        function = self.function
        start()
        result = function(*args, **kwargs)
        if type(result) is GeneratorType:
            result = list(result)
        stop()
        if type(result) in (CoroutineType, AsyncGeneratorType):
            result = loops.run_on_asyncio(_awaited(result, start, stop))
        if result is not None:
            return result
        given = (*args, *kwargs.values())
        return given[0] if len(given) == 1 else given or None

    def is_right(self, answer: Any, expected: Any) -> bool:
        try:
            return bool(self.check(answer) if self.check else _same(answer, expected))
        except Exception:
            return False


async def _awaited(work: Any, start: Mark, stop: Mark) -> Any:
    start()
    result = await work if type(work) is CoroutineType else [item async for item in work]
    stop()
    return result
