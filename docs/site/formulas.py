"""Turn GitHub's `$...$` and fenced `math` into MathML, which browsers draw with no script."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.pages import Page
from pymdownx.arithmatex import arithmatex_fenced_format

MARKED = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.S)


def on_config(config: MkDocsConfig) -> None:
    """Have Markdown mark the formulas, and leave their text alone."""
    config.markdown_extensions.append("pymdownx.arithmatex")
    config.mdx_configs["pymdownx.arithmatex"] = {
        "generic": True,
        "inline_syntax": ["dollar"],
        "block_syntax": ["dollar"],
    }
    fence = {
        "name": "math",
        "class": "arithmatex",
        "format": arithmatex_fenced_format(mode="generic"),
    }
    config.mdx_configs["pymdownx.superfences"] = {"custom_fences": [fence]}


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Convert what was marked."""

    def as_mathml(match: re.Match[str]) -> str:
        tag, latex = match.groups()
        latex = html.unescape(latex).replace("{aligned}", "{align*}")  # the name that it knows
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := re.search(r"\\[A-Za-z]+|(?<=<mi>)&(?=<)", mathml):
            raise PluginError(f"{page.file.src_uri} has {unknown[0]}, unknown to latex2mathml.")
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return MARKED.sub(as_mathml, content)
