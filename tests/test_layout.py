"""The tests' folders mirror the packages, and the quick subset reaches each of them."""

from pathlib import Path

from tests.conftest import QUICK

TESTS = Path(__file__).parent
FOLDERS = {path.parent.name for path in TESTS.glob("*/test_*.py")}


def test_each_folder_is_named_for_a_package():
    packages = (TESTS.parent / "jaxtuples").glob("*/__init__.py")
    assert {path.parent.name.lstrip("_") for path in packages} >= FOLDERS


def test_the_quick_subset_names_tests_of_every_folder():
    for entry in QUICK.split():
        file, _, name = entry.partition("::")
        assert f"def {name}" in (TESTS / file).read_text("utf-8"), entry
    assert {entry.partition("/")[0] for entry in QUICK.split()} >= FOLDERS
