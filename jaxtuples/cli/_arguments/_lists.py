"""Lists separated by commas, as the values of flags."""

import argparse
from collections.abc import Callable
from typing import Any


def names(text: str) -> list[str]:
    """A list separated by commas."""
    items = [item.strip() for item in text.split(",")]
    if not all(items) or len(set(items)) < len(items):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty or repeated entry")
    return items


def whole_numbers(text: str) -> list[int]:
    """Whole numbers separated by commas."""
    try:
        return [int(item) for item in names(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be whole numbers, like 400,800") from None


def numbers(text: str) -> list[float]:
    """Numbers separated by commas."""
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be numbers, like 0.25,0.5") from None


def pairs(convert: Callable[[str], Any], default: Any = None) -> Callable[[str], dict[str, Any]]:
    """A reader of lists like `a=1,b=2`, where a name alone gets `default` if there is one."""

    def read(text: str) -> dict[str, Any]:
        result = {}
        for item in names(text):
            name, equals, value = item.rpartition("=") if "=" in item[1:] else (item, "", "")
            try:
                if name.strip() in result or (not equals and default is None):
                    raise ValueError
                result[name.strip()] = convert(value.strip()) if equals else default
            except ValueError:
                raise argparse.ArgumentTypeError(f"{item!r} must be a new NAME=VALUE") from None
        return result

    return read
