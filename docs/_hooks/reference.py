"""Makes a page of the reference for each public package, and one for the command line.

The build fails where a public name, method or argument is not documented.
"""

import contextlib
import inspect
import io
import logging
import re
from collections.abc import Iterator
from types import ModuleType
from typing import Any
from unittest import mock

from mkdocs.structure.files import File, Files

import jaxtuples
import jaxtuples.numpy
from jaxtuples.cli import main

_LOG = logging.getLogger(f"mkdocs.hooks.{__name__}")
_COMMANDS = ("design", "verify", "analyze", "power", "reproduce")
# Each of these needs an example.
_ENTRY_POINTS = {
    "jaxtuples": ["simulate", "factorial_effects"],
    "jaxtuples.inference": ["randomization_p_value"],
    "jaxtuples.matching": ["blocks"],
    "jaxtuples.numpy": ["design", "analyze", "power", "report"],
    "jaxtuples.simulation": ["required_units"],
    "jaxtuples.theory": ["power"],
    "jaxtuples.tuning": ["minimize", "fit_embedding", "fit_shares"],
}


def on_files(files: Files, config: Any) -> Files:
    """Add the pages."""
    offered = (getattr(jaxtuples, name) for name in [*jaxtuples.__all__, "numpy"])
    for package in [jaxtuples, *filter(inspect.ismodule, offered)]:
        path = f"reference/{package.__name__.rpartition('.')[2]}.md"
        files.append(File.generated(config, path, content=_page(package)))
    files.append(File.generated(config, "reference/commands.md", content=_commands()))
    return files


def _page(package: ModuleType) -> str:
    title = package.__name__
    offered = {name: getattr(package, name) for name in package.__all__}
    offered = {name: value for name, value in offered.items() if not inspect.ismodule(value)}
    for name, value in offered.items():
        for gap in _gaps(f"{title}.{name}", value):
            _LOG.warning("%s is not documented.", gap)
    for name in _ENTRY_POINTS.get(title, ()):
        if "```python" not in (getattr(package, name, None).__doc__ or ""):
            _LOG.warning("%s.%s has no example.", title, name)
    parts = [f"# `{title}`", package.__doc__, *(f"::: {title}.{name}" for name in offered)]
    held = {kind: None for value in offered.values() for kind in _held(value, package)}
    if parts_of_results := [kind for kind in held if kind not in offered.values()]:
        parts.append("## Parts of results\n\nResults hold these. You never need to import them.")
        options = "\n    options: {heading_level: 3, merge_init_into_class: false}"
        parts += [f"::: {kind.__module__}.{kind.__name__}{options}" for kind in parts_of_results]
    return "\n\n".join(parts)


def _gaps(name: str, value: Any, *, context: str = "") -> Iterator[str]:
    """A method's argument may be explained by its class, which is the `context`."""
    text = value.__doc__ if isinstance(value, type) else inspect.getdoc(value)
    if not text:
        yield name
    text = f"{context}\n{text}"
    if inspect.isroutine(value) or (isinstance(value, type) and not issubclass(value, Exception)):
        for argument in () if value is jaxtuples.Status else inspect.signature(value).parameters:
            is_named = re.search(rf"`\**{argument}\b|^\s*\**{argument}:", text, re.M)
            if not (is_named or argument == "self" or argument.startswith("_")):
                yield f"The argument {argument} of {name}"
    for member, method in vars(value).items() if isinstance(value, type) else ():
        is_method = inspect.isroutine(method) or isinstance(method, property)
        if is_method and not member.startswith("_") and not _is_explained_above(value, member):
            yield from _gaps(f"{name}.{member}", getattr(value, member), context=text)


def _is_explained_above(kind: type, member: str) -> bool:
    return any(hasattr(base, member) for base in kind.__mro__[1:])


def _held(value: Any, package: ModuleType) -> Iterator[type]:
    """The package's classes that a class's public fields are declared to hold."""
    home = vars(inspect.getmodule(value))
    for field, annotation in inspect.get_annotations(value).items():
        for word in re.findall(r"\w+", str(annotation)) if isinstance(value, type) else ():
            is_ours = isinstance(kind := home.get(word), type) and field[0] != "_"
            if (
                is_ours
                and package is jaxtuples.numpy
                and kind.__module__.startswith(package.__name__)
            ):
                yield kind


def _commands() -> str:
    parts = ["# The command line", "This is what each command prints for `--help`."]
    for command in _COMMANDS:
        with (
            contextlib.redirect_stdout(io.StringIO()) as printed,
            contextlib.suppress(SystemExit),
            mock.patch.dict("os.environ", COLUMNS="88"),
        ):
            main([command, "--help"])
        parts += [f"## `jaxtuples {command}`", f"```text\n{printed.getvalue()}```"]
    return "\n\n".join(parts)
