"""The host's handles on the template, which forks the other children, and on the referee."""

from __future__ import annotations

import json
import os
import pickle
import shutil
import signal
from typing import Any, NamedTuple

import xxhash

from ftguard.faults._campaign import outcomes
from ftguard.faults._campaign.machine import child
from ftguard.faults._campaign.machine.child import Request
from ftguard.faults._campaign.machine.children import Children, Death, Family, Message
from ftguard.faults._campaign.model import OUTCOMES, Action, CampaignError, Trial
from ftguard.faults._process.syscalls import NUMBERS
from ftguard.faults._process.system import CannotTrace, syscall

_ADOPT_ORPHANS = 36  # PR_SET_CHILD_SUBREAPER; in a container nobody else may reap them
_MOST_VERDICTS = 1000


class Template:
    def __init__(self, payload: bytes, folder: str, patience: float) -> None:
        self.patience = patience
        self._folder = folder
        self._children = Children()
        syscall(NUMBERS["prctl"], _ADOPT_ORPHANS, 1, 0, 0, 0)
        gate, opener = os.pipe()
        if (pid := os.fork()) == 0:
            os.close(opener)
            child.serve_as_template(payload, gate, folder)
        os.close(gate)
        try:
            self._children.tracer.seize(pid)
        except CannotTrace as error:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
            raise CampaignError(f'level="machine" cannot run here: {error}') from None
        finally:
            os.close(opener)
        self._family = Family(self._children, pid)
        self.loaded: child.Loaded = self.first_word_of(self._family)
        self._family.founds_families = True

    def fork(self, role: int) -> Family:
        self._family.reply(role)
        if not isinstance(self._family.wait(self.patience), Message) or not self._family.founded:
            raise CampaignError("the process that holds the call can no longer fork")
        return self._family.founded.pop()

    def first_word_of(self, family: Family) -> Any:
        """No bit has been flipped in it yet, so it can be trusted."""
        news = family.wait(self.patience)
        if not isinstance(news, Message):
            raise without_upset(news, self.patience)
        word = pickle.loads(news.data)
        if isinstance(word, CampaignError):
            raise word
        return word

    def scratch_of(self, family: Family) -> str:
        return child.scratch_of(self._folder, family.leader)

    def dismiss(self, family: Family) -> None:
        family.kill()
        shutil.rmtree(self.scratch_of(family), ignore_errors=True)

    def close(self) -> None:
        self._children.close()


def without_upset(news: object, limit: float) -> CampaignError:
    if news == Death(child.NO_SECCOMP):
        return CampaignError('level="machine" cannot run here: seccomp filters are not allowed')
    if isinstance(news, Death):
        return CampaignError(f"the call {outcomes.death(news.code)} without any upset")
    return CampaignError(
        f"the call does not finish in {limit:.3g} s even without an upset; "
        "use a smaller input, or a larger timeout="
    )


class Verdict(NamedTuple):
    outcome: str
    ending: str
    events: tuple[Action, ...] = ()


class Referee:
    """What a damaged runner says is unpickled only there, under the same confinement."""

    def __init__(self, template: Template) -> None:
        self.answer_shown = ""
        self._template = template
        self._family: Family | None = None
        self._first_ending: bytes | None = None
        self._verdicts: dict[int, Verdict] = {}

    def insist_on(self, ending: bytes, limit: float) -> None:
        """Raise CampaignError unless this is how a fault-free run may end."""
        key = xxhash.xxh3_128_intdigest(ending)
        if key in self._verdicts and self._verdicts[key].outcome in ("masked", "recovered"):
            return
        reply = self._ask(Request(ending, is_fault_free=True), limit)
        verdict = _verdict(reply)
        if verdict.outcome not in ("masked", "recovered"):
            raise CampaignError(f"without any upset, a run {verdict.ending}")
        if self._first_ending is None:
            self._first_ending, self.answer_shown = ending, reply["shown"]
        self._remember(key, verdict)

    def judge(self, ending: bytes, limit: float) -> Verdict:
        key = xxhash.xxh3_128_intdigest(ending)
        if (verdict := self._verdicts.get(key)) is None:
            verdict = _verdict(self._ask(Request(ending), limit))
            self._remember(key, verdict)
        return verdict

    def label(self, trial: Trial, ending: bytes | None, limit: float) -> str | None:
        reply = self._ask(Request(ending, trial), limit)
        if "label" not in reply and ending is not None:
            reply = self._ask(Request(None, trial), limit)
        return reply.get("label")

    def _remember(self, key: int, verdict: Verdict) -> None:
        if len(self._verdicts) < _MOST_VERDICTS:
            self._verdicts[key] = verdict

    def _ask(self, request: Request, limit: float) -> dict[str, Any]:
        family = self._family or self._start()
        with open(os.path.join(self._template.scratch_of(family), child.REQUEST), "wb") as file:
            pickle.dump(request, file)
        family.reply()
        news = family.wait(limit)
        reply: dict[str, Any] = {"unreadable": "judging it never ends"}
        if isinstance(news, Message):
            reply = json.loads(news.data)
        elif isinstance(news, Death):
            reply = {"unreadable": f"judging it {outcomes.death(news.code)}"}
        if "error" in reply:
            raise CampaignError(reply["error"])
        if "unreadable" in reply:
            self._template.dismiss(family)
            self._family = None
        return reply

    def _start(self) -> Family:
        family = self._family = self._template.fork(child.REFEREE)
        self._template.first_word_of(family)
        if self._first_ending is not None:
            self._ask(Request(self._first_ending, is_fault_free=True), self._template.patience)
        return family


def _verdict(reply: dict[str, Any]) -> Verdict:
    match reply:
        case {"verdict": [outcome, str(ending)], "events": events} if outcome in OUTCOMES:
            return Verdict(outcome, ending, tuple(Action(*event) for event in events))
    return Verdict("crash", f"gave a value that cannot be used ({reply.get('unreadable')})")
