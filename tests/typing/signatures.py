"""Checked by mypy and pyright, never run: guards keep the types of what they guard.

Each ignore must be needed, so a guard that turned a function into `Any` fails the check.
"""
# pyright: reportUnnecessaryTypeIgnoreComment=true

from collections.abc import AsyncIterator
from typing import TypeVar, assert_type

import ftguard

T = TypeVar("T")
steps = ftguard.SequenceGuard(["only"])


@ftguard.supervised()
@ftguard.checkpointed()
@ftguard.idempotent_section(key="order")
@ftguard.recovery_block([lambda order, rush=False: 0.0], accept=lambda price: price >= 0)
@ftguard.n_version([lambda order, rush=False: 0.0], voter=ftguard.median())
@ftguard.retry(on=OSError)
@ftguard.redundant()
@ftguard.reasonable(low=0)
@ftguard.watchdog(1)
@steps.section("only")
def price(order: str, *, rush: bool = False) -> float:
    return 1.0


@ftguard.retry(on=OSError)
def first(items: list[T]) -> T:
    return items[0]


class Service:
    @ftguard.retry(on=OSError)
    @ftguard.watchdog(1)
    async def fetch(self, url: str) -> bytes:
        return b""

    @classmethod
    @ftguard.retry(on=OSError)
    def below(cls, port: int) -> str:
        return ""

    @ftguard.retry(on=OSError)
    @classmethod
    def above(cls, port: int) -> str:
        return ""

    @ftguard.redundant()
    @staticmethod
    def static(x: float) -> float:
        return x


ledger = ftguard.Journal("ledger", state={"a": 0})


@ledger.transaction
def deposit(state: dict[str, int], account: str, amount: int) -> int:
    return amount


async def uses(rows: AsyncIterator[str]) -> None:
    assert_type(price("a", rush=True), float)
    assert_type(first([1]), int)
    assert_type(await Service().fetch("url"), bytes)
    assert_type(Service.below(1), str)
    assert_type(Service.above(1), str)
    assert_type(Service().static(1.0), float)
    assert_type(deposit("a", 5), int)
    assert_type(ftguard.Critical(1.5).get(), float)
    for number in ftguard.checkpoints([1], {}):
        assert_type(number, int)
    async for row in ftguard.checkpoints(rows, {}):
        assert_type(row, str)

    price(1)  # type: ignore[arg-type]
    price("a", hurry=True)  # type: ignore[call-arg]
    await Service().fetch()  # type: ignore[call-arg]
    Service.above("80")  # type: ignore[arg-type]
    deposit("a")  # type: ignore[call-arg]
    print(ftguard.no_such_name)  # type: ignore[attr-defined]
