"""Range checks for settings, with errors that say what to give instead."""

import math
from numbers import Integral, Real


def check(owner: object, **limits: tuple[float, float]) -> None:
    """Refuse attributes of `owner` that lie outside their limits. None passes."""
    _check(owner, limits, whole=False)


def check_whole(owner: object, **limits: tuple[float, float]) -> None:
    """As `check`, for whole numbers."""
    _check(owner, limits, whole=True)


def _check(owner: object, limits: dict[str, tuple[float, float]], *, whole: bool) -> None:
    for name, (low, high) in limits.items():
        value = getattr(owner, name)
        if value is None:
            continue
        if not isinstance(value, Integral if whole else Real) or not low <= float(value) <= high:
            span = f"from {low:.10g} to {high:.10g}" if high < math.inf else f"of at least {low:g}"
            raise ValueError(f"{name} is {value!r}; give a {'whole ' * whole}number {span}")
