"""Fonts for labels in any script."""

import unicodedata
from typing import TYPE_CHECKING, Any

from jaxtuples._system.optional import require
from jaxtuples.numpy._inputs import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EAST_ASIAN = {"CJK", "HIRAGANA", "KATAKANA", "HANGUL"}


def legible(figure: "Figure") -> "Figure":
    """`figure`, with installed fonts for the letters that its own lacks, or a warning."""
    fonts, kind = (
        require("matplotlib.font_manager", "plot"),
        require("matplotlib.text", "plot").Text,
    )
    every: list[Any] = figure.findobj(kind)
    texts = [text for text in every if not text.get_text().isascii()]
    needed = {ord(letter) for text in texts for letter in text.get_text() if letter.isprintable()}
    needed -= (
        fonts.get_font(fonts.findfont(fonts.FontProperties())).get_charmap().keys()
        if needed
        else set()
    )
    families = []
    for font in fonts.fontManager.ttflist if needed else ():
        if needed and not font.name.startswith("Last Resort"):
            covered = needed & fonts.get_font(font.fname).get_charmap().keys()
            families, needed = families + [font.name] * bool(covered), needed - covered
    for text in texts if families else ():
        text.set_fontfamily([*text.get_fontfamily(), *dict.fromkeys(families)])
    if needed:
        script = unicodedata.name(letter := chr(min(needed)), "Symbols").split()[0]
        family = "CJK" if script in _EAST_ASIAN else script.title()
        warn(
            f"No installed font has {letter!r}, so some labels show as boxes. Install Noto Sans "
            f"{family}, and delete matplotlib's font cache."
        )
    return figure
