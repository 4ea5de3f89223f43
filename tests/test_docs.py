"""The examples of the manual and of the docstrings run, and the front pages' links lead somewhere.

The site's build runs the tutorials and checks the links under docs/.
"""

import ast
import re
import shlex
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MANUAL = set((ROOT / "docs").rglob("*.md")) - set((ROOT / "docs" / "tutorials").rglob("*.md"))
PAGES = [ROOT / "README.md", *sorted(MANUAL)]


def examples(page):
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    # Installing is what nox does, and the tables have tests of their own.
    return [(kind, code) for kind, code in blocks if not re.search("pip |reproduce", code)]


def docstring_examples():
    for source in sorted((ROOT / "jaxtuples").rglob("*.py")):
        text = source.read_text("utf-8")
        for node in ast.walk(ast.parse(text)) if "```python" in text else ():
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                blocks = re.findall(r"```python\n(.*?)```", ast.get_docstring(node) or "", re.S)
                name = f"{source.stem}.{getattr(node, 'name', '__doc__')}"
                if blocks:
                    yield pytest.param(list(map(textwrap.dedent, blocks)), id=name)


@pytest.mark.parametrize(
    "page", list(filter(examples, PAGES)), ids=lambda page: page.relative_to(ROOT).as_posix()
)
def test_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for kind, code in examples(page):
        if kind == "python":
            exec(compile(code, page.name, "exec"), namespace)
        for command in code.replace("\\\n", "").splitlines() if kind == "sh" else ():
            assert cli(*shlex.split(command)[1:]).out


@pytest.mark.parametrize("blocks", list(docstring_examples()))
def test_a_docstrings_examples_run_on_their_own(blocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code in blocks:
        exec(compile(code, "example", "exec"), namespace)


@pytest.mark.parametrize("page", ["README.md", "CONTRIBUTING.md"])
def test_links_lead_to_pages_and_headings(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / page).read_text("utf-8"))
    assert links
    for name, anchor in links:
        target = ROOT / (name or page)
        assert target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else []
        slugs = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
        assert anchor in ["", *slugs]
