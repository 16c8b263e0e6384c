"""Every public name has a type for editors, and a full docstring whose example runs."""

import ast
import dataclasses
import doctest
import inspect
import pydoc
import re
import shutil
from pathlib import Path

import pytest

import kan_pwa_plugin as kp
from kan_pwa_plugin.api.bounding import METHODS
from kan_pwa_plugin.formats.modules import registry

ROOT = Path(__file__).parents[1]
PUBLIC = [getattr(kp, name) for name in kp.__all__]
FUNCTIONS = [thing for thing in PUBLIC if not inspect.isclass(thing)]
RETURNED = [inspect.signature(function).return_annotation for function in FUNCTIONS]
CLASSES = {
    kind: None
    for kind in PUBLIC + RETURNED
    if inspect.isclass(kind) and kind.__module__.startswith(kp.__name__) and not issubclass(kind, Exception)
}


def each(things):
    return pytest.mark.parametrize("thing", list(things), ids=lambda thing: thing.__name__)


def entries(thing, title):
    """The names that a section of a Google-style docstring lists."""
    found = re.search(rf"^{title}:\n((?:    .*\n)+)", inspect.getdoc(thing) + "\n", re.MULTILINE)
    assert found, f"{thing.__name__} has no section {title}"
    return re.findall(r"^    (\w+): \S", found[1], re.MULTILINE)


def test_type_checkers_see_the_names_that_are_imported_lazily():
    tree = ast.parse(Path(kp.__file__).read_text("utf-8"))
    (block,) = (node for node in tree.body if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING")
    # Only "import x as x" exports a name to a strict checker.
    seen = {(name.name, name.asname, line.level, line.module) for line in block.body for name in line.names}
    assert seen == {(name, name, 1, home) for name, home in kp._HOMES.items()}


@each(FUNCTIONS)
def test_a_function_documents_its_arguments_result_and_errors(thing):
    signature = inspect.signature(thing)
    assert entries(thing, "Args") == list(signature.parameters)
    assert ("\nReturns:\n    " in inspect.getdoc(thing)) == (signature.return_annotation is not None)
    errors = entries(thing, "Raises")
    assert errors and all(issubclass(getattr(kp, name), kp.KanPwaError) for name in errors)


@each(CLASSES)
def test_a_class_documents_its_fields(thing):
    fields = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    assert set(entries(thing, "Attributes")) >= {*fields, *inspect.get_annotations(thing)}


@each(PUBLIC)
def test_the_example_runs(thing, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registered", {})
    _, _, text = inspect.getdoc(thing).partition("\nExamples:\n")
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "example"}, thing.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example)
    assert attempted and not failed


def test_help_on_bounds_names_the_methods_and_the_result():
    text = pydoc.render_doc(kp.bounds, renderer=pydoc.plaintext)
    assert all(f'"{method}"' in text for method in METHODS)
    assert all(f"``{name}``" in text for name in ("Bounds", "status", "attained_lower", "argmax"))
