"""A function's arguments by name, without the cost of `Signature.bind` on every call."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from inspect import Parameter, Signature, signature, unwrap
from typing import Any

from ftguard._core.call import Args, Function, Kwargs, Unguardable

POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def signature_of(fn: Function) -> Signature:
    """Django's `method_decorator` gives a bound method the signature of the unbound one."""
    inner = unwrap(fn, stop=_is_method_in_disguise)
    if isinstance(inner, partial) and _is_method_in_disguise(inner):
        return signature(partial(inner.func, *inner.args, **inner.keywords))
    return signature(fn)


def _is_method_in_disguise(fn: Any) -> bool:
    if not isinstance(fn, partial) or not hasattr(fn, "__wrapped__"):
        return False
    return getattr(fn.func, "__func__", None) is fn.__wrapped__


def parameters_of(fn: Function) -> list[Parameter] | None:
    """None for the built-in functions that have no signature."""
    try:
        return list(signature_of(fn).parameters.values())
    except (TypeError, ValueError):
        return None


class Parameters:
    def __init__(self, fn: Function) -> None:
        found = parameters_of(fn)
        if found is None:
            found = [
                Parameter("args", Parameter.VAR_POSITIONAL),
                Parameter("kwargs", Parameter.VAR_KEYWORD),
            ]
        self._kinds = {each.name: each.kind for each in found}
        self._bind = _binder(found)
        self._bind.__qualname__ = str(getattr(fn, "__qualname__", "the guarded function"))
        self.names = tuple(self._kinds)
        self.is_method = self.names[:1] in (("self",), ("cls",))

    def by_name(self, args: Args, kwargs: Kwargs) -> dict[str, Any]:
        try:
            return self._bind(*args, **kwargs)  # type: ignore[no-any-return]
        except TypeError as error:
            raise Unguardable(str(error)) from None

    def pick(self, name: str, args: Args, kwargs: Kwargs) -> Any:
        return self.by_name(args, kwargs)[name]

    def replaced(
        self, changes: Mapping[str, Any], args: Args, kwargs: Kwargs
    ) -> tuple[Args, Kwargs]:
        """The same call with new values for some parameters."""
        new_args: list[Any] = []
        new_kwargs: Kwargs = {}
        for name, value in {**self.by_name(args, kwargs), **changes}.items():
            kind = self._kinds[name]
            if kind in POSITIONAL:
                new_args.append(value)
            elif kind is Parameter.VAR_POSITIONAL:
                new_args.extend(value)
            else:
                new_kwargs.update(value if kind is Parameter.VAR_KEYWORD else {name: value})
        return tuple(new_args), new_kwargs

    def require(self, option: str, name: str, *others: str) -> None:
        if name not in self._kinds:
            known = ", ".join((*self.names, *others)) or "none"
            raise TypeError(
                f"{option} names {name!r}, which is no parameter of the guarded function. "
                f"The names it can use: {known}."
            )


def compiled(source: str, **names: Any) -> Function:
    """A lambda built from parameter names, which `inspect` has checked to be identifiers."""
    return eval(compile(source, __file__, "eval"), {"__name__": __name__, **names})  # type: ignore[no-any-return]


def _binder(parameters: list[Parameter]) -> Any:
    """A function with these parameters that returns them as a dict: Python does the binding."""
    bare = Signature([Parameter(each.name, each.kind) for each in parameters])
    pairs = ", ".join(f"{each.name!r}: {each.name}" for each in parameters)
    bind: Any = compiled(f"lambda {str(bare)[1:-1]}: {{{pairs}}}")
    optional = [each for each in parameters if each.default is not Parameter.empty]
    bind.__defaults__ = tuple(each.default for each in optional if each.kind in POSITIONAL)
    bind.__kwdefaults__ = {e.name: e.default for e in optional if e.kind not in POSITIONAL}
    return bind
