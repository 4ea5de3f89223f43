"""`python -m benchmarks` lists the benchmarks, and `python -m benchmarks NAME ...` runs one."""

import ast
import difflib
import runpy
import sys
from pathlib import Path

KINDS = [Path(__file__).parent / kind for kind in ("timings", "evidence")]
SCRIPTS = {path.stem: path for kind in KINDS for path in sorted(kind.glob("[a-z]*.py"))}


def summary(path: Path) -> str:
    """The first line of its docstring. It is not imported, since it may need a peer."""
    return (ast.get_docstring(ast.parse(path.read_text("utf-8"))) or "").partition("\n")[0]


def main(name: str | None = None, *arguments: str) -> None:
    """Any further arguments go to the benchmark."""
    if name in SCRIPTS:
        sys.argv[1:] = arguments
        module = f"benchmarks.{SCRIPTS[name].parent.name}.{name}"
        runpy.run_module(module, run_name="__main__", alter_sys=True)
    elif name in (None, "-h", "--help"):
        print("Usage: python -m benchmarks NAME [ARGUMENTS]")
        for kind in KINDS:
            print(f"\n{kind.name.capitalize()}. {summary(kind / '__init__.py')}\n")
            for path in (path for path in SCRIPTS.values() if path.parent == kind):
                print(f"  {path.stem:18} {summary(path)}")
    else:
        near = difflib.get_close_matches(name, SCRIPTS, 1, 0)[0]
        sys.exit(f"There is no benchmark {name}. The nearest is {near}; give no name for the list.")


if __name__ == "__main__":
    main(*sys.argv[1:])
