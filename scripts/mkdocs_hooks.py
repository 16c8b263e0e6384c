"""What MkDocs needs to build the site from pages that also read well in the repository.

The README becomes the home page, files outside docs/ that a page links to are copied in, and the reference is filled
with the public names.
"""

import inspect
import os
import re
from importlib import import_module
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
DOCS, README = ROOT / "docs", ROOT / "README.md"
PACKAGE = "kan_pwa_plugin"
_MARKER = "<!-- The site lists the public names here. -->"
# Code is matched first, so that something like `f[0](x)` in it is not taken for a link.
_LINK = re.compile(r"^```.*?^```|`[^`\n]*`|\]\((?![a-z]+:)(?P<path>[^)#\s]+)", re.DOTALL | re.MULTILINE)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    sources = [README, *DOCS.rglob("*.md")]
    links = ((source, found["path"]) for source in sources for found in _LINK.finditer(source.read_text("utf-8")))
    for target in sorted({README, *((source.parent / path).resolve() for source, path in links if path)}):
        # A link to a missing file is left for the strict build to report.
        if target.is_file() and target.is_relative_to(ROOT) and not target.is_relative_to(DOCS):
            inclusion = InclusionLevel.INCLUDED if target == README else InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, _place(target), abs_src_path=str(target), inclusion=inclusion))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    def relink(found: re.Match[str]) -> str:
        if not found["path"]:
            return found[0]
        target = (Path(str(page.file.abs_src_path)).parent / found["path"]).resolve()
        if not target.is_relative_to(ROOT):
            return found[0]
        return "](" + Path(os.path.relpath(_place(target), Path(page.file.src_uri).parent)).as_posix()

    markdown = _LINK.sub(relink, markdown)
    return markdown.replace(_MARKER, reference()) if _MARKER in markdown else markdown


def on_page_content(html: str, **_: Any) -> str:
    """A Sphinx role in a docstring, such as ``:func:``, is shown as plain code."""
    return re.sub(r":(?:func|class|meth):(?=<code>)", "", html)


def reference() -> str:
    """Every name in ``__all__``, and the classes that they return, as directives for mkdocstrings."""
    package, plugin = import_module(PACKAGE), import_module(f"{PACKAGE}.lirpa")
    public = [getattr(package, name) for name in package.__all__]
    functions = [thing for thing in public if not inspect.isclass(thing)]
    errors = [thing for thing in public if inspect.isclass(thing) and issubclass(thing, Exception)]
    classes = {thing for thing in public if thing not in functions + errors}
    classes |= {kind for thing in public for kind in _annotations(thing) if _is_documented_result(kind)}
    sections = {
        "Functions": functions,
        "Classes": sorted(classes, key=lambda kind: kind.__name__),
        "Errors": errors,
        f"`{PACKAGE}.lirpa`": [getattr(plugin, name) for name in plugin.__all__],
    }
    return "\n".join(f"## {title}\n\n" + "\n".join(map(_directive, things)) for title, things in sections.items())


def _annotations(thing: Any) -> list[Any]:
    """What a function returns, or what a class is made of."""
    if inspect.isclass(thing):
        return list(getattr(thing.__init__, "__annotations__", {}).values())
    return [inspect.signature(thing).return_annotation]


def _is_documented_result(kind: Any) -> bool:
    return inspect.isclass(kind) and kind.__module__.startswith(PACKAGE) and "Attributes:" in (kind.__doc__ or "")


def _directive(thing: Any) -> str:
    """A class shows the methods that are documented in full. Its other methods are for the package's own use."""
    methods = [
        name
        for name, member in (vars(thing).items() if inspect.isclass(thing) else ())
        if inspect.isfunction(member) and re.search(r"^ *(Args|Returns):$", member.__doc__ or "", re.MULTILINE)
    ]
    return f"::: {thing.__module__}.{thing.__name__}\n    options:\n      members: {methods}\n"


def _place(path: Path) -> str:
    """Where a file of the repository lies in the site."""
    if path == README:
        return "index.md"
    return path.relative_to(DOCS if path.is_relative_to(DOCS) else ROOT).as_posix()
