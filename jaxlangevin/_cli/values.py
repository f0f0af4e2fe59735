"""The types of the command's arguments, each with the refusal of a bad value."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def finite(text: str) -> float:
    if not math.isfinite(number := _number(text)):
        raise ArgumentTypeError(f"must be a finite number; got {text!r}")
    return number


def positive(text: str) -> float:
    if not 0 < (number := _number(text)) < math.inf:
        raise ArgumentTypeError(f"must be a positive, finite number; got {text!r}")
    return number


def whole(low: int) -> Callable[[str], int]:
    """A whole number of at least `low`, also written as 1e6."""

    def parse(text: str) -> int:
        number = _number(text)
        if not number.is_integer() or number < low:
            raise ArgumentTypeError(f"must be a whole number of at least {low}; got {text!r}")
        return int(text) if text.isdecimal() else int(number)

    return parse


def weights(text: str) -> float | tuple[float, ...]:
    numbers = tuple(map(_number, text.split(",")))
    if len(numbers) > 2 or not all(0 <= number < math.inf for number in numbers):
        raise ArgumentTypeError(f"must be a number from 0 up, or two as in 1,0.1; got {text!r}")
    return numbers if len(numbers) == 2 else numbers[0]
