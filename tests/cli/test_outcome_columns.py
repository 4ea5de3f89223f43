"""Outcomes in files: words, and codes that have labels."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxtuples.numpy as jtn
from jaxtuples.cli._files import Columns, read_sheet
from jaxtuples.numpy._inputs import as_outcome

NAN = np.nan
RATING = {1: "poor", 2: "fair", 3: "good", 9: "don't know"}


@pytest.fixture
def coded(tmp_path):
    def read(codes, labels, event=None):
        frame, path = pd.DataFrame({"y": np.array(codes, float)}), tmp_path / "coded.dta"
        pyreadstat.write_dta(frame, path, variable_value_labels={"y": labels})
        return as_outcome("y", Columns(read_sheet(path, ["y"])).outcome("y"), event=event)

    return read


@pytest.mark.parametrize(
    ("codes", "labels", "event", "expected", "named"),
    [
        ([1, 2, NAN], {1: "yes", 2: "no", 9: "refused"}, None, [1, 0, NAN], "yes"),
        ([0, 1], {0: "yes", 1: "no"}, None, [1, 0], "yes"),
        ([0, 1], {0: "alive", 1: "dead"}, None, [0, 1], "dead"),
        ([1, 2], {1: "dead", 2: "alive"}, "Dead", [1, 0], "dead"),
        ([1, 2], {1: "no", 2: "yes"}, "1", [1, 0], "no"),
        ([1, 2, 3], RATING, "good", [0, 0, 1], "good"),
        ([0, 4, 7, 10], {0: "no", 10: "yes"}, None, [0, 4, 7, 10], None),
    ],
)
def test_labelled_codes(coded, codes, labels, event, expected, named):
    found = coded(codes, labels, event)
    np.testing.assert_array_equal(found.values, expected)
    assert (found.event and found.event.labels[0]) == named


def test_two_codes_that_are_not_plain_need_an_event(coded):
    with pytest.raises(ValueError, match=r"labels dead, alive.* event="):
        coded([1, 2], {1: "dead", 2: "alive"})
    with pytest.raises(ValueError, match=r"labels yes, no, 8, 9.* event='yes'.* mean missing"):
        coded([1, 2, 8, 9], {1: "yes", 2: "no"})


def test_codes_stored_as_text_have_their_labels(tmp_path):
    labels = {"y": {"1": "yes", "2": "no"}}
    frame, path = pd.DataFrame({"y": ["2", "1", ""]}), tmp_path / "text.sav"
    pyreadstat.write_sav(frame, path, variable_value_labels=labels)
    found = as_outcome("y", Columns(read_sheet(path, ["y"])).outcome("y"))
    np.testing.assert_array_equal(found.values, [0, 1, NAN])


@pytest.mark.parametrize(
    ("codes", "labels", "expected", "said"),
    [
        ([2, 3], RATING, [2, 3], "averaged"),
        ([1, 3, 9], RATING, [1, 3, NAN], "averaged|missing"),
        ([1, 2, 3], {1: "against", 2: "don't know", 3: "for"}, [1, 2, 3], "averaged"),
        ([1, 2, 9], {1: "yes", 2: "no", 9: "don't know"}, [1, 0, NAN], "missing"),
        ([1200, 999, 40], {999: "missing"}, [1200, NAN, 40], "missing"),
        ([1, 2, 9], {1: "dead", 2: "alive"}, [1, 2, 9], "averaged"),
        ([250, -99, 40], {-99: "Refused"}, [250, NAN, 40], "missing"),
    ],
)
def test_a_scale_is_averaged_without_its_codes_for_no_answer(coded, codes, labels, expected, said):
    with pytest.warns(jtn.DataWarning, match=said):
        np.testing.assert_array_equal(coded(codes, labels).values, expected)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("Yes|no|NA|YES ", [1, 0, NAN, 1]),
        ("1 = yes|2 = no|", [1, 0, NAN]),
        ("TRUE|FALSE|.", [1, 0, NAN]),
        ("true|0|1", [1, 0, 1]),
        ("1e3|2E-1|none", [1000, 0.2, NAN]),
        ("1,5|2,25", [1.5, 2.25]),
    ],
)
def test_text(tmp_path, cells, expected):
    (path := tmp_path / "y.csv").write_text("a;y\n" + "".join(f"1;{c}\n" for c in cells.split("|")))
    found = as_outcome("y", Columns(read_sheet(path, ["y"])).outcome("y"))
    np.testing.assert_array_equal(found.values, expected)
