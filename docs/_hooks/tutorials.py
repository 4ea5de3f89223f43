"""Runs each tutorial while the site is built, and shows what its examples print and draw."""

import contextlib
import io
import re
import shlex
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any

import jax
from mkdocs.structure.files import File, Files, InclusionLevel

from jaxtuples.cli import main

_EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```\n", re.M | re.S)
_FIGURES = "*.png"
_WIDTH = 88  # The letters of output that fit across a page.
_WARNING = "jaxtuples: warning:"


def on_files(files: Files, config: Any) -> Files:
    """Replace each tutorial by itself with its results, and add its figures."""
    jax.config.update("jax_compilation_cache_dir", "")  # The commands leave the user's alone.
    for page in list(files.documentation_pages()):
        if page.src_uri.startswith("tutorials/"):
            page.content_string, figures = _with_results(page.content_string, page.name)
            for name, content in figures.items():
                path, shown = f"tutorials/{name}", InclusionLevel.INCLUDED
                files.append(File.generated(config, path, content=content, inclusion=shown))
    return files


def _with_results(text: str, title: str) -> tuple[str, dict[str, bytes]]:
    namespace, figures = {"__name__": "__main__"}, {}

    def shown(example: re.Match[str]) -> str:
        printed = _run(example[1], example[2], namespace)
        parts = [example[0], *[f"```{{.text .output}}\n{printed}\n```\n"] * bool(printed)]
        for path in sorted(Path().glob(_FIGURES)):
            if (name := f"{title}-{path.name}") not in figures:
                figures[name] = path.read_bytes()
                parts.append(f"![The figure {path.name}]({name})\n")
        return "\n".join(parts)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return _EXAMPLE.sub(shown, text), figures


def _run(kind: str, code: str, namespace: dict[str, Any]) -> str:
    """What a terminal would show. An error or a warning fails the build."""
    with (
        contextlib.redirect_stdout(io.StringIO()) as printed,
        contextlib.redirect_stderr(printed),
        warnings.catch_warnings(action="error"),
    ):
        if kind == "python":
            exec(code, namespace)
        for command in code.replace("\\\n", "").splitlines() if kind == "sh" else ():
            # A command prints its warnings about the data, and carries on.
            if main(shlex.split(command)[1:]) or _WARNING in printed.getvalue():
                raise RuntimeError(f"A tutorial's command failed: {command}\n{printed.getvalue()}")
    return "\n".join(map(_fitted, printed.getvalue().rstrip().splitlines()))


def _fitted(line: str) -> str:
    """Sentences wrap. The rows of a table, whose columns are two spaces apart, stay whole."""
    return line if "  " in line else textwrap.fill(line, _WIDTH)
