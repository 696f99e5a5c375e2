"""Sphinx's settings, and a page for each public name: ``sphinx-build docs/api build/api``."""

import ast
import inspect
import re
import shutil
import sys
from functools import cache
from importlib import import_module
from pathlib import Path

from sphinx.util.nodes import make_refnode

import gdsurv
from gdsurv.models._past import Past

project = "gdsurv"
release = gdsurv.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
default_role = "py:obj"
add_module_names = False
autosummary_generate = False
# The docstrings give types, with shapes and units.
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
# Quotes and primes in the docstrings are code and mathematics.
smartquotes = False
html_show_copyright = False
html_copy_source = False
html_theme_options = {"page_width": "1140px", "sidebar_width": "340px"}

CONSTANTS = {"gdsurv.LAWS": "The names of the built-in mortality laws."}
MODULES = [gdsurv, *filter(inspect.ismodule, (getattr(gdsurv, name) for name in gdsurv.__all__))]


def is_ours(thing):
    """Tell gdsurv's classes and functions from those that it imports or inherits."""
    return str(getattr(thing, "__module__", "")).startswith("gdsurv.")


def exported(module):
    """Map a module's public dotted names to its classes and functions."""
    things = {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    return {name: thing for name, thing in things.items() if not inspect.ismodule(thing)}


def methods(cls):
    """Map the names of a class's public methods and properties to their functions."""
    members = {name: member for name, member in inspect.getmembers(cls) if name[0] != "_"}
    for name, member in members.items():
        members[name] = getattr(member, "fget", None) or getattr(member, "func", member)
    return {name: f for name, f in members.items() if inspect.isroutine(f) and is_ours(f)}


def result_classes(thing):
    """Yield gdsurv's classes that a function, or a class's public members, hand back."""
    if inspect.isclass(thing):
        for base in filter(is_ours, thing.__mro__):
            for name, annotation in inspect.get_annotations(base).items():
                if name[0] != "_":
                    yield from classes_in(annotation, base)
        for method in methods(thing).values():
            yield from result_classes(method)
    elif inspect.isroutine(thing):
        yield from classes_in(thing.__annotations__.get("return"), thing)


def classes_in(annotation, owner):
    """Yield gdsurv's classes that an annotation names."""
    scope = names_in(sys.modules[owner.__module__])
    named = map(scope.get, re.findall(r"\w+", str(annotation)))
    yield from (cls for cls in named if inspect.isclass(cls) and is_ours(cls))


@cache
def names_in(module):
    """Map a module's names, with those of gdsurv that it imports only for type checkers."""
    imported = {
        alias.asname or alias.name: getattr(import_module(node.module), alias.name, None)
        for node in ast.walk(ast.parse(inspect.getsource(module)))
        if isinstance(node, ast.ImportFrom) and str(node.module).startswith("gdsurv.")
        for alias in node.names
    }
    return imported | vars(module)


def returned_classes(public):
    """Find the classes that users are handed, directly or not, but do not import."""
    # Users' own functions are handed a Past.
    reached = [*public, Past]
    for thing in reached:
        reached.extend(cls for cls in dict.fromkeys(result_classes(thing)) if cls not in reached)
    returned = sorted(reached[len(public) :], key=lambda cls: cls.__name__)
    return {f"{cls.__module__}.{cls.__name__}": cls for cls in returned}


def page(name, thing, is_returned):
    """Write the source of one name's page."""
    module, _, short = name.rpartition(".")
    if inspect.isclass(thing):
        # Users never construct what is returned, so those signatures are private.
        body = f".. autoclass:: {short}{'()' * is_returned}\n\n"
        for member in methods(thing):
            kind = "method" if callable(getattr(thing, member)) else "property"
            body += f"   .. auto{kind}:: {member}\n"
    elif callable(thing):
        body = f".. autofunction:: {short}\n"
    else:
        body = f".. data:: {short}\n\n   {CONSTANTS[name]}\n\n   ``{thing!r}``\n"
    return f"{short}\n{'=' * len(short)}\n\n.. currentmodule:: {module}\n\n{body}"


def write_pages(_app):
    """Write every page, and the tables that list them."""
    folder = Path(__file__).with_name("generated")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    sections = {module.__name__: exported(module) for module in MODULES}
    public = [thing for section in sections.values() for thing in section.values()]
    sections["Returned objects"] = returned = returned_classes(public)
    lines = []
    for title, section in sections.items():
        lines += [title, "-" * len(title), "", ".. list-table::", ""]
        for name, thing in section.items():
            summary = CONSTANTS.get(name) or inspect.getdoc(thing).splitlines()[0]
            lines += [f"   * - `~{name}`", f"     - {summary}"]
        lines += ["", ".. toctree::", "   :hidden:", f"   :caption: {title}", ""]
        lines += [*(f"   generated/{name}" for name in section), ""]
        for name, thing in section.items():
            source = page(name, thing, is_returned=section is returned)
            (folder / f"{name}.rst").write_text(source, encoding="utf-8")
    (folder / "contents.txt").write_text("\n".join(lines), encoding="utf-8")


def link_by_name(app, env, node, text):
    """Link a class's bare name to its page, whichever module holds it."""
    for name, entry in env.domains["py"].objects.items():
        if entry.objtype == "class" and name.rpartition(".")[2] == node["reftarget"]:
            return make_refnode(app.builder, node["refdoc"], entry.docname, entry.node_id, text)
    return None


def setup(app):
    """Register the two hooks above."""
    app.connect("builder-inited", write_pages, priority=0)
    app.connect("missing-reference", link_by_name)
