"""Newton's method, falling back to bisection under a residual test and a deadline.

    python demos/solver.py

Newton is fast from a good start. From a bad one it raises, returns a wrong root or never returns,
and one recovery block covers all three.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

from ftguard import recovery_block
from ftguard.reports._terminal import print_table
from ftguard.testing import capture_events

Function = Callable[[float], float]
DEADLINE = 1.0


class Equation(NamedTuple):
    """f(x) = 0, with a root between `low` and `high`."""

    f: Function
    slope: Function
    low: float
    high: float
    guess: float


def newton(equation: Equation) -> float:
    x = equation.guess
    for _ in range(50):
        step = equation.f(x) / equation.slope(x)
        x -= step
        if abs(step) < 1e-13:
            break
    return x


def bisection(equation: Equation) -> float:
    low, high = equation.low, equation.high
    rises = equation.f(low) < 0
    while low < (middle := (low + high) / 2) < high:
        if (equation.f(middle) < 0) == rises:
            low = middle
        else:
            high = middle
    return middle


def small_residual(root: float, equation: Equation) -> bool:
    return equation.low <= root <= equation.high and abs(equation.f(root)) < 1e-9


solve = recovery_block([bisection], accept=small_residual, timeout=DEADLINE)(newton)


def bell(t: float) -> float:
    return math.exp(-t * t)


def area_under_bell(x: float) -> float:
    """By the midpoint rule, so its cost grows with the distance from zero."""
    strips = math.ceil(abs(x) * 200) or 1
    return sum(bell((n + 0.5) * x / strips) for n in range(strips)) * x / strips


EQUATIONS = {
    "Kepler: x - 0.3 sin x = 1": Equation(
        lambda x: x - 0.3 * math.sin(x) - 1, lambda x: 1 - 0.3 * math.cos(x), 0, math.pi, 1
    ),
    "atan(x - 1) = 0": Equation(
        lambda x: math.atan(x - 1), lambda x: 1 / (1 + (x - 1) ** 2), -4, 5, 3
    ),
    "x^3 - 2x + 2 = 0": Equation(lambda x: x**3 - 2 * x + 2, lambda x: 3 * x**2 - 2, -3, 1, 0),
    "area under exp(-t^2) = 0.5": Equation(lambda x: area_under_bell(x) - 0.5, bell, 0, 6, 5),
}
SYMPTOMS = {
    None: "converged",
    "OverflowError": "diverged: raised OverflowError",
    "Rejected": "cycled: failed the residual test",
    "WatchdogTimeout": f"hung: stopped after {DEADLINE:g} s",
}


def main() -> None:
    logging.getLogger("ftguard").setLevel(logging.ERROR)  # the table tells the same
    rows = []
    for text, equation in EQUATIONS.items():
        with capture_events() as events:
            root = solve(equation)
        error = events[0].error if events else None
        solver = "bisection" if events else "Newton"
        residual = f"{abs(equation.f(root)):.0e}"
        rows.append((text, SYMPTOMS.get(error, error), solver, f"{root:.9f}", residual))
    print_table(None, ("equation", "Newton", "solved by", "root", "residual"), rows, left=3)


if __name__ == "__main__":
    main()
