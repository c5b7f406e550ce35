"""Checks on numbers that users pass in. Each returns the number, or raises `InputError` with its name."""

import math
from numbers import Integral, Real

from rtemg.core.errors import InputError


def number(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        limits = f"from {low:g} to {high:g}" if high < math.inf else f"above {low:g}"
        raise InputError(f"{name} is {value!r}; give a number {limits}")
    return float(value)


def positive(name: str, value: object, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < below:
        limit = f" and below {below:g}" if below < math.inf else ""
        raise InputError(f"{name} is {value!r}; give a number above 0{limit}")
    return float(value)


def seconds(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} is {value!r}; give a number of seconds from 0 on")
    return float(value)


def whole(name: str, value: object, low: int, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        end = f"to {high}" if high < math.inf else "on"
        raise InputError(f"{name} is {value!r}; give a whole number from {low} {end}")
    return int(value)
