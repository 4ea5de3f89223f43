"""Typesets TeX as MathML while the site is built, so that a page loads no script or font for it."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert

_LOG = logging.getLogger(f"mkdocs.hooks.{__name__}")
_MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_content(content: str, page: Any, **_: Any) -> str:
    """Replace what the Markdown extension has marked as a formula."""

    def typeset(marked: re.Match[str]) -> str:
        tag, tex = marked[1], html.unescape(marked[2]).strip()
        mathml = convert(tex, display="block" if tag == "div" else "inline")
        if unknown := re.findall(r">(\\\w+)<", mathml):
            _LOG.warning("%s has a formula with the unknown %s.", page.file.src_uri, unknown[0])
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return _MARKED.sub(typeset, content)
