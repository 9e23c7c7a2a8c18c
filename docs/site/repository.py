"""Lay the site out as the repository is, so that one relative link works in both."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
LINK = re.compile(r'(?:\]\(|src=")([^)#"\s]+)')
MANUAL_ROW = re.compile(r"^\| \[([^]]+)\]\((docs/[^)]+\.md)\) \|", re.M)


class Listing(File):
    """A text file as a page of its own, since a browser would only download it."""

    def is_documentation_page(self) -> bool:
        return True


def on_config(config: MkDocsConfig) -> None:
    """Take the navigation from the README's table of pages."""
    pages = [{title: path} for title, path in MANUAL_ROW.findall((ROOT / "README.md").read_text())]
    config.nav = [{"Home": "README.md"}, *pages, {"Contributing": "CONTRIBUTING.md"}]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Keep the theme's files, and add the README and all that its links lead to."""
    site = Files(file for file in files if file.src_dir != config.docs_dir)
    waiting = ["README.md", *config.extra_css]
    while waiting:
        name = waiting.pop()
        if name in site.src_uris or name.startswith(("..", "/")) or not (ROOT / name).is_file():
            continue  # MkDocs reports a link that leads nowhere
        site.append(_file(name, config))
        if name.endswith(".md"):
            links = LINK.findall((ROOT / name).read_text())
            waiting += [posixpath.normpath(Path(name).parent / link) for link in links]
    return site


def _file(name: str, config: MkDocsConfig) -> File:
    if name.endswith((".md", ".css", ".png", ".svg")):
        return File(name, str(ROOT), config.site_dir, use_directory_urls=False)
    listing = Listing(
        name,
        str(ROOT),
        config.site_dir,
        use_directory_urls=False,
        dest_uri=f"{name}.html",
        inclusion=InclusionLevel.NOT_IN_NAV,
    )
    language = Path(name).suffix.removeprefix(".")
    listing.content_string = f"# `{name}`\n\n````{language}\n{(ROOT / name).read_text()}````\n"
    return listing
