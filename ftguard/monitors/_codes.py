"""Sequence control codes, which lie too far apart for a few flips to confuse, and a bit vote."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import combinations
from operator import xor

DISTANCE = 8

# The second-order Reed-Muller code of 32 bits, whose words differ in at least 8. Its row of ones
# is left out, and numbering starts at 1, so neither a cleared nor a filled word is a code.
_AXES = (0xAAAAAAAA, 0xCCCCCCCC, 0xF0F0F0F0, 0xFF00FF00, 0xFFFF0000)
_ROWS = (*_AXES, *(a & b for a, b in combinations(_AXES, 2)))
MOST_CODES = 2 ** len(_ROWS) - 1


def make_codes(count: int, distance: int = DISTANCE) -> list[int]:
    """`count` codes, any two of which differ in at least `distance` bits."""
    repeated = sum(1 << 32 * word for word in range(-(-distance // DISTANCE)))
    return [
        repeated * reduce(xor, (row for bit, row in enumerate(_ROWS) if number >> bit & 1))
        for number in range(1, count + 1)
    ]


def vote_by_bits(copies: Sequence[bytes | bytearray]) -> bytes:
    """Each bit as two of the three copies have it."""
    a, b, c = map(int.from_bytes, copies)
    return (a & b | a & c | b & c).to_bytes(len(copies[0]))
