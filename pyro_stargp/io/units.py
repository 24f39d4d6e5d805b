"""Units, compared and converted by UDUNITS."""

import re
import unicodedata
from functools import cache
from typing import Any

import numpy as np

# Weather data mean these, where UDUNITS would read a coulomb, a millibarn or nothing.
_HABITS = {"c": "degC", "k": "K", "mb": "hPa"}


def same_units(one: object, other: object) -> bool:
    """Return whether two spellings mean one unit. Those that UDUNITS does not know must agree but for letter case."""
    if str(one) == str(other):
        return True
    first, second = _parse(str(one)), _parse(str(other))
    if first is None or second is None:
        return str(one).casefold().split() == str(other).casefold().split()
    probe = np.array([1.0, 2.0])
    return first.is_convertible(second) and np.allclose(first.convert(probe, second), probe, rtol=1e-9, atol=0)


def factor_between(source: object, target: object) -> float | None:
    """Return how many of `target` make one of `source`; None if they are unknown or measure different things."""
    first, second = _parse(str(source)), _parse(str(target))
    if first is None or second is None or not first.is_convertible(second):
        return None
    one, two = first.convert(np.array([1.0, 2.0]), second)
    return float(one) if np.isclose(two, 2 * one) else None


def seconds_in(units: object) -> float | None:
    """Return the length of a unit of time, or of the unit in "hours since ..."."""
    word = str(units or "").lower().split(" since ")[0].strip()
    return factor_between(word, "s") or factor_between(word.removesuffix("s"), "s") if word else None


@cache
def _parse(text: str) -> Any:
    import cf_units  # reads its tables when imported, which equal spellings need not wait for

    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()  # superscripts
    text = re.sub(r"(?i)\b(deg(?:rees?)?) +(?=[a-z])", r"\1_", text)  # a space would multiply by an angle
    for spelling in (_HABITS.get(text.lower(), text), text.lower()):
        try:
            with cf_units.suppress_errors():
                unit = cf_units.Unit(spelling)
        except ValueError:
            continue
        return unit if unit.is_udunits() else None
    return None
