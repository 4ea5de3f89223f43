"""Every name, method, parameter, default and flag that users are offered, one to a line.

`python -m tests.surface` adds today's lines to `stored/surface.txt`. Nothing removes one.
"""

import argparse
import dataclasses
import enum
import importlib
import inspect
import re
import sys
from pathlib import Path
from unittest import mock

PINNED = Path(__file__).parent / "stored" / "surface.txt"
PACKAGES = "contrasts designs dgps estimators inference matching numpy simulation theory tuning"
# What results hold, and so what users read, though they never import it.
RETURNED = "ArmSummary Balance FactorialEffects FirstStage JointResult Method Sample TermTest"


def surface():
    lines = set(flags())
    for package in ["jaxtuples", *(f"jaxtuples.{name}" for name in PACKAGES.split())]:
        module = importlib.import_module(package)
        for name in module.__all__:
            lines.update(described(f"{package}.{name}", getattr(module, name)))
    for package, module in list(sys.modules.items()):
        for name in RETURNED.split() if package.startswith("jaxtuples.") else ():
            if getattr(found := getattr(module, name, None), "__module__", None) == package:
                lines.update(members(f"{package.split('.')[1]} result {name}", found))
    return lines


def described(name, value):
    yield name
    if isinstance(value, type):
        yield from members(name, value)
        if not issubclass(value, enum.Enum | Exception):
            yield from parameters(name, value.__new__ if is_record(value) else value.__init__)
    elif callable(value):
        yield from parameters(name, value)


def is_record(kind):
    return hasattr(kind, "_fields")


def members(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxtuples")]
    if dataclasses.is_dataclass(kind):
        yield from (f"{name}.{f.name}" for f in dataclasses.fields(kind) if f.name[0] != "_")
    if is_record(kind):
        yield from (f"{name}[{place}] {field}" for place, field in enumerate(kind._fields))
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in kind)
    for member in {member for base in ours for member in vars(base)}:
        if member[0] != "_" or member in ("__call__", "__getitem__", "__array__"):
            yield f"{name}.{member}"
            if inspect.isroutine(method := inspect.unwrap(getattr(kind, member, None))):
                yield from parameters(f"{name}.{member}", method)


def parameters(name, function):
    found = inspect.signature(function).parameters.values()
    given = [each for each in found if each.name not in ("self", "cls") and each.name[0] != "_"]
    for place, each in enumerate(given):
        if each.kind is each.VAR_POSITIONAL:
            yield f"{name}(*)"
        elif each.kind is not each.VAR_KEYWORD:
            yield f"{name}({each.name})"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{name}({each.name}) is argument {place}"
        if each.default is not each.empty:
            yield f"{name}({each.name}) is optional"
            if each.default is None or type(each.default) in (bool, int, float, str, tuple):
                yield f"{name}({each.name}) defaults to {each.default!r}"
        for literal in re.findall(r"Literal\[(.*?)\]", str(each.annotation)):
            yield from (f"{name}({each.name}) takes {choice}" for choice in literal.split(", "))


def flags():
    from jaxtuples.cli import main

    parse = argparse.ArgumentParser, "parse_args"
    with mock.patch.object(*parse, autospec=True, side_effect=KeyboardInterrupt) as parsed:
        with mock.patch("sys.stderr"):
            main([])
        (parser, _), _ = parsed.call_args
    for command, sub in parser._subparsers._group_actions[0].choices.items():
        for action in sub._actions:
            for flag in action.option_strings or [action.dest]:
                yield (line := f"jaxtuples {command} {flag}")
                yield from [f"{line} is optional"] * (not action.required)
                yield from (f"{line} takes {choice}" for choice in action.choices or ())


def pinned():
    return set(PINNED.read_text().splitlines()) if PINNED.exists() else set()


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(pinned() | surface())))
