"""The benchmarks can be listed and imported, and the manual names none that is not there."""

import importlib
import re
from pathlib import Path

import pytest

from benchmarks.__main__ import SCRIPTS, main

ROOT = Path(__file__).parents[1]


def test_each_is_listed_and_can_be_run(capsys):
    main()
    listed = re.findall(r"^  (\w+) +\S", capsys.readouterr().out, re.M)
    assert listed == list(SCRIPTS)
    for name, path in SCRIPTS.items():
        importlib.import_module(f"benchmarks.{path.parent.name}.{name}")
        assert 'if __name__ == "__main__":' in path.read_text("utf-8")
    with pytest.raises(SystemExit, match="nearest is levels"):
        main("level")


def test_the_manual_names_only_these():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs").rglob("*.md"))
    assert set(re.findall(r"-m benchmarks ([a-z_]+)", text)) <= set(SCRIPTS)
    assert all((ROOT / path).exists() for path in re.findall(r"benchmarks/[\w/]+\.py", text))
