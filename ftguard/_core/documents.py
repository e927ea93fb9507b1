"""JSON and TOML from users' files, refused before parsing if they are nested too deeply.

The standard parsers recurse on brackets, and TOML's needs memory as the square of a dotted key.
"""

from __future__ import annotations

import json
import re
from itertools import accumulate
from typing import Any

_DEEPEST_JSON, _DEEPEST_TOML = 100, 16
_STEPS = {"[": 1, "{": 1, "]": -1, "}": -1}
# An unclosed string matches too, or the search would start again at each quote inside it.
_STRING = r'"(?:[^"\\\n]++|\\.)*+"?'
_TOML_TEXT = r"""(?s:"{3}(?:[^\\]|\\.)*?(?:"{3,5}|\\?\Z)|'{3}.*?(?:'{3,5}|\Z))"""
_TOML_TEXT += rf"|{_STRING}|'[^'\n]*'?|#.*"


def load_json(content: bytes) -> Any:
    """Parse JSON, or raise `ValueError`."""
    text = content.decode(json.detect_encoding(content), "surrogatepass")
    _check_depth(_bracket_depth(re.sub(_STRING, "", text)), _DEEPEST_JSON)
    return json.loads(text)


def load_toml(text: str) -> dict[str, Any]:
    """Parse TOML, or raise `ValueError`."""
    import tomllib

    structure = re.sub(_TOML_TEXT, "", text)
    dots = max(key.count(".") for key in re.split(r"[=,\n]", structure))
    _check_depth(max(dots, _bracket_depth(structure)), _DEEPEST_TOML)
    return tomllib.loads(text)


def _bracket_depth(structure: str) -> int:
    brackets = re.sub(r"[^\[\]{}]+", "", structure)
    return max(accumulate(map(_STEPS.__getitem__, brackets)), default=0)


def _check_depth(depth: int, limit: int) -> None:
    if depth > limit:
        raise ValueError(f"it is nested {depth:,} levels deep, and the limit is {limit}")
