"""Tables in LaTeX, where users' text stays text."""

import re
from collections.abc import Sequence

_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        # Braces keep these from being read as options of the line break before them.
        **{character: f"{{{character}}}" for character in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def latex_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], labels: int, notes: Sequence[str]
) -> str:
    """A floating table whose first `labels` columns are text, and the rest numbers."""
    body = [[*map(_escape, row[:labels]), *map(_number, row[labels:])] for row in rows]
    return "\n".join(
        [
            r"\begin{table}",
            r"\centering",
            rf"\begin{{tabular}}{{{'l' * labels}{'r' * (len(header) - labels)}}}",
            r"\toprule",
            " & ".join(map(_escape, header)) + r" \\",
            r"\midrule",
            *(" & ".join(row) + r" \\" for row in body),
            r"\bottomrule",
            r"\end{tabular}",
            rf"\par\smallskip{{\footnotesize {_escape(' '.join(notes))}\par}}",
            r"\end{table}",
        ]
    )


def _escape(text: str) -> str:
    return " ".join(text.split()).translate(_ESCAPES)


def _number(text: str) -> str:
    text = re.sub(r"e([-+])0*([0-9]+)", r"\\times10^{\1\2}", text).replace("{+", "{")
    return "${}$".format(text.replace("inf", r"\infty")) if text else ""
