"""Comparing a call's arguments, defaults included, with those that an entry has recorded."""

from __future__ import annotations

from collections.abc import Iterator
from os import PathLike
from typing import Any

from ftguard._core import keys, lost
from ftguard._core.call import Call, Unguardable
from ftguard._core.reporter import Reporter
from ftguard.durable._identity import Identity, Work
from ftguard.durable._origin import warn
from ftguard.durable.stores._base import Store
from ftguard.durable.stores._rows import Entry
from ftguard.errors import KeyConflict


class Arguments:
    """The arguments of one call of a keyed section."""

    def __init__(self, identity: Identity, call: Call, ignore: frozenset[str]) -> None:
        self._identity = identity
        self._call = call
        self._ignore = ignore
        self._values = {n: v for n, v in identity.arguments(call).items() if n not in ignore}
        self._given = {name: self._digest(name, value) for name, value in self._values.items()}
        self._defaults = _defaults_besides(identity, {*self._given, *ignore})

    @property
    def facts(self) -> dict[str, Any]:
        defaults = {"defaults": self._defaults} if self._defaults else {}
        return {"arguments": self._given, **defaults}

    def differing(self, recorded: dict[str, Any]) -> list[str]:
        """The parameters that had another value. One that is new, and at its default, had none."""
        first = recorded["arguments"]
        if "encoding" not in recorded:
            return self._differing_v1(first)
        theirs = recorded.get("defaults", {}) | first
        ours = self._defaults | self._given
        names = {*first, *self._given, *(theirs.keys() & ours.keys())} - self._ignore
        found = sorted(name for name in names if theirs.get(name) != ours.get(name))
        passed = {*first, *self._given}
        if any(name in passed or self._identity.was_passed(self._call, name) for name in found):
            return found
        _warn_of_defaults(self._identity, found)  # it may be a timeout, or `time.time()`
        return []

    def _differing_v1(self, first: dict[str, str]) -> list[str]:
        ours = {name: keys.fingerprint_v1(value)[0] for name, value in self._values.items()}
        names = sorted({*first, *ours} - self._ignore)
        today = self._defaults | self._given
        return [
            name
            for name in names
            if first.get(name) != ours.get(name) and first.get(name, "") != today.get(name)
        ]

    def _digest(self, name: str, value: object) -> str:
        encoder = keys.Encoder(strict=False)
        if (digest := encoder.fingerprint(value)[0]) is None:
            raise Unguardable(
                f"{self._identity.label}: the argument {name!r} is too tangled to compare with "
                f'that of an earlier call; leave it out with ignore=["{name}"]'
            )
        for part in encoder.unseen:
            problem = f"the argument `{name}` is not compared in full, since it is or holds"
            lost.warn_unseen(self._identity.label, problem, part, self._identity.told)
        return digest


class JobFinder:
    """Finds the entry of a checkpointed call.

    Arguments at their defaults are left out of a job's id, so that a new option leaves jobs
    alone. The entry notes their values, so that a changed default does not.
    """

    def __init__(self, identity: Identity, reporter: Reporter) -> None:
        self._identity = identity
        self._reporter = reporter
        self._defaults = {name: keys.digest(value) for name, value in identity.defaults.items()}

    def find(self, store: Store, work: Work, call: Call) -> Entry:
        """The entry to go on from, or else a new one."""
        if work.key is None:
            entry, found = self._by_arguments(store, work)
        else:
            entry, found = self._by_key(store, work, call)
        if found:
            guard = self._identity.label
            work.check_origin(found, lambda what: KeyConflict(what, guard=guard, key=work.key))
        return found or entry

    def _by_arguments(self, store: Store, work: Work) -> tuple[Entry, Entry | None]:
        whole = self._defaults | work.digests
        options = {name: whole[name] for name in self._defaults}
        detail = work.detail(options=options)
        fresh, changed = work.entry, list[str]()
        for digests in self._spellings(work.digests, whole):
            found = store._entry(work.entry_for(digests).id)
            if found is None:
                continue
            recorded = digests | found.facts.get("options", {})
            differing = [
                name for name in recorded if whole.get(name, recorded[name]) != recorded[name]
            ]
            if not differing and work.digests.keys() <= recorded.keys():
                return fresh, found
            if found.id == work.entry.id:
                fresh, changed = work.entry_for(whole), differing
        if changed:
            self._reporter.emit("disagreement", differs=", ".join(changed), action="starts anew")
        return fresh._replace(detail=detail), None if changed else work.find_v1(store)

    def _spellings(self, given: dict[str, str], whole: dict[str, str]) -> Iterator[dict[str, str]]:
        """What this job's id was made of, if no default or one default has changed since."""
        yield given
        for name in self._defaults:
            if name in given:
                yield {other: digest for other, digest in given.items() if other != name}
            else:
                yield given | {name: whole[name]}
        if len(whole) > len(given) + 1:
            yield whole

    def _by_key(self, store: Store, work: Work, call: Call) -> tuple[Entry, Entry | None]:
        """The user has said that the key names the job, so other arguments are only reported."""
        values = self._identity.arguments(call)
        given = {
            name: keys.fingerprint(value)[0]
            for name, value in values.items()
            if isinstance(keys.as_builtin(value), int | float | str | PathLike)
        }
        defaults = _defaults_besides(self._identity, set(values))
        found = store._entry(work.entry.id) or work.find_v1(store)
        if found:
            first, ours = found.facts.get("defaults", {}), defaults | given
            _warn_of_defaults(self._identity, _changed(first, defaults))
            if differing := _changed(first | found.facts.get("arguments", {}), ours):
                self._reporter.emit("disagreement", differs=", ".join(differing), action="resumes")
        return work.entry._replace(detail=work.detail(arguments=given, defaults=defaults)), found


def _changed(first: dict[str, Any], ours: dict[str, Any]) -> list[str]:
    return [name for name in ours if first.get(name, ours[name]) != ours[name]]


def _defaults_besides(identity: Identity, names: set[str]) -> dict[str, str | None]:
    return {name: digest for name, digest in identity.default_marks.items() if name not in names}


def _warn_of_defaults(identity: Identity, names: list[str]) -> None:
    if names:
        ignoring = "; if not, list it in ignore=" if identity.kind == "section" else ""
        warn(
            f"{identity.label} is using a record that was made with another default for "
            f"{', '.join(names)}. If that is different work, put it in the key{ignoring}"
        )
