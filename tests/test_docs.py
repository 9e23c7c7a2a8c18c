"""The manual's code runs, and its links lead somewhere. `make docs` checks their anchors too."""

import re
import sys
from pathlib import Path
from types import ModuleType

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {str(p.relative_to(ROOT)): p for p in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
# On these pages, a comment after `print(...)` is a part of what it prints.
QUOTING = ("README.md", "docs/architecture.md", "docs/tutorial.md")


@pytest.mark.parametrize("page", [name for name in PAGES if BLOCK.search(PAGES[name].read_text())])
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    """The blocks of a page run in order, as one script, in a folder that holds only the demos."""
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "script", script := ModuleType("script"))
    text = PAGES[page].read_text()
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # for the page's own line numbers
        exec(compile(padding + block[1], PAGES[page], "exec"), vars(script))
        printed = capsys.readouterr().out
        for quote in re.findall(r"^print\(.*\)  # (.*)", block[1], re.M) if page in QUOTING else ():
            assert quote in printed


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", PAGES[page].read_text(), flags=re.S)
    targets = re.findall(r'(?:\]\(|src=")(?!https?:)([^)#"]+)', prose)
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES["README.md"].read_text()
    assert [page for page in PAGES if page != "README.md" and f"]({page})" not in readme] == []
