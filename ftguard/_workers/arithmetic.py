"""The settings that change what a computation gives: Decimal's context and numpy's error modes."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

# The arguments of a `decimal.Context`, with the traps by name.
_STOCK_DECIMAL = (28, "ROUND_HALF_EVEN", -999_999, 999_999, 1, 0)
_STOCK_TRAPS = frozenset({"InvalidOperation", "DivisionByZero", "Overflow"})
_STOCK_ERRORS = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}


class Arithmetic(NamedTuple):
    """Plain data, so that stock settings make a worker import nothing."""

    decimal: tuple[Any, ...] = _STOCK_DECIMAL
    traps: frozenset[str] = _STOCK_TRAPS
    errors: dict[str, Any] = _STOCK_ERRORS

    @classmethod
    def capture(cls) -> Arithmetic:
        settings, traps, errors = _STOCK_DECIMAL, _STOCK_TRAPS, _STOCK_ERRORS
        # Another thread may be halfway through importing either.
        if getcontext := getattr(sys.modules.get("decimal"), "getcontext", None):
            now = getcontext()
            settings = now.prec, now.rounding, now.Emin, now.Emax, now.capitals, now.clamp
            traps = frozenset([trap.__name__ for trap in now.traps if now.traps[trap]])
        if geterr := getattr(sys.modules.get("numpy"), "geterr", None):
            errors = geterr()
            if errors != _STOCK_ERRORS:  # a callback stays in its own process
                errors = {k: "warn" if v in ("call", "log") else v for k, v in errors.items()}
        return cls(settings, traps, errors)

    def adopt(self) -> None:
        now = self.capture()
        if now[:2] != self[:2]:
            import decimal

            decimal.setcontext(self._context())
        if now.errors != self.errors:
            import numpy

            numpy.seterr(**self.errors)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """In this thread, for a block. It is how one thread calls a worker for another."""
        now = self.capture()
        with ExitStack() as stack:
            if now[:2] != self[:2]:
                import decimal

                stack.enter_context(decimal.localcontext(self._context()))
            if now.errors != self.errors:
                import numpy

                stack.enter_context(numpy.errstate(**self.errors))
            yield

    def _context(self) -> Any:
        import decimal

        context = decimal.Context(*self.decimal)
        for trap in context.traps:
            context.traps[trap] = trap.__name__ in self.traps
        return context
