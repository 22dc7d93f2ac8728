"""Builds the two extensions. Without a compiler, the same engine runs as Python, on NumPy loops.

The engine is plain typed Python. Its modules are joined into one Cython module, with these rules:

- `int`, `float` and `bool` become int64, double and a C flag. Locals are inferred, but for
  flags, and counts to which flags are added: annotate those where speed matters.
- A class with no decorator, and no base from outside, becomes an extension type. It must annotate
  every attribute in its body. Code outside may subclass it only if it has an abstract method.
- A function becomes a C function unless it is decorated, yields, or has a closure or `*args`.
  One whose name starts with `_`, or that takes a pointer, can then be called from the engine only.
- A constant in capitals that is a number becomes a C constant.
- `len` of anything called `t` reads the array's shape directly.
- `native.pxi` takes the place of `native.py`.
"""

import ast
import math
import os
import runpy
import sys
from glob import glob
from graphlib import TopologicalSorter
from pathlib import Path

import numpy
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

PACKAGE = Path("src/slopeline")
C_TYPES = {
    "int": "cython.longlong",
    "float": "cython.double",
    "bool": "cython.bint",
    "Longs": "cython.p_longlong",
    "Doubles": "cython.p_double",
}
COPYING = """
@cython.cfunc
def _attributes(self) -> list: return {0}._attributes(self) + [{1}]
@cython.cfunc
def _restore(self, state: list): {0}._restore(self, state); {2}
"""  # Cython's own support for copying would add a quarter to the time of the build
CLOSURES = ast.Lambda, ast.GeneratorExp, ast.FunctionDef, ast.Yield, ast.YieldFrom


def imported(node):
    """Return the module of the engine that a statement imports from, if any."""
    package, _, module = (getattr(node, "module", None) or "").rpartition(".")
    return module if package == "slopeline.engine" else None


def numbers(tree, known):
    """Return a module's numeric constants by name, with those that it imports from `known`."""
    found = {}
    for node in tree.body:
        if isinstance(node, ast.ImportFrom):
            found |= {each.name: known[each.name] for each in node.names if each.name in known}
        elif isinstance(node, ast.Assign) and ast.unparse(node.targets[0]).isupper():
            try:
                exec(ast.unparse(node), vars(math).copy(), found)
            except NameError:  # it is made of other things than numbers
                continue
    return {name: value for name, value in found.items() if type(value) in (int, float)}


class Typer(ast.NodeTransformer):
    """Turns annotations into Cython's declarations."""

    def __init__(self, bases):
        self.bases, self.classes, self.constants, self.literals = bases, {"Frame"}, {}, {}

    def c_type(self, annotation):
        text = ast.unparse(annotation).replace("'", "")
        if text.removesuffix(" | None").removeprefix("list[").removesuffix("]") not in self.classes:
            plain = text.partition("[")[0]
            text = (
                plain
                if plain in ("list", "dict") and "|" not in text
                else C_TYPES.get(text, "object")
            )
        return ast.parse(text, mode="eval").body

    def visit_ImportFrom(self, node):
        node.names = [each for each in node.names if each.name != "Frame"]
        return node if node.names and not imported(node) else None

    def visit_ClassDef(self, node):
        if node.name not in self.classes:
            return node
        attributes, base = [], node.bases[0].id if node.bases else "Copyable"
        for place, each in enumerate(node.body):
            if isinstance(each, ast.AnnAssign):
                name, kind = each.target.id, ast.unparse(self.c_type(each.annotation))
                seen = "private" if name.startswith("_") else "public"
                line = f"{name} = cython.declare({kind.split(' |')[0]}, visibility={seen!r})"
                node.body[place] = ast.parse(line).body[0]
                attributes.append(f"self.{name}")
        node.bases, node.decorator_list = [ast.Name(base)], [ast.Name("cython.cclass")]
        if node.name not in self.bases and "NotImplementedError" not in ast.unparse(node):
            node.decorator_list.insert(0, ast.Name("cython.final"))
        self.generic_visit(node)
        taking = "; ".join(f"{each} = state.pop()" for each in attributes)
        node.body += ast.parse(COPYING.format(base, ", ".join(attributes), taking)).body
        return node

    def visit_FunctionDef(self, node):
        given = node.args
        inner = any(isinstance(each, CLOSURES) for part in node.body for each in ast.walk(part))
        special = (
            node.decorator_list or node.name.startswith("__") or given.vararg or given.kwonlyargs
        )
        node.returns = self.c_type(node.returns)
        self.generic_visit(node)
        if not (inner or special):
            hidden = node.name.startswith("_") or "cython.p_" in ast.unparse(given)
            node.decorator_list = [ast.Name("cython.cfunc" if hidden else "cython.ccall")]
            if ast.unparse(node.returns) in C_TYPES.values():
                node.decorator_list.append(ast.Name("cython.exceptval(-1, check=True)"))
        return node

    def visit_arg(self, node):
        node.annotation = node.annotation and self.c_type(node.annotation)
        return node

    def visit_AnnAssign(self, node):
        node.annotation = self.c_type(node.annotation)
        return self.generic_visit(node)

    def visit_Call(self, node):
        if ast.unparse(node.func) == "len" and ast.unparse(node.args[0]).rpartition(".")[2] == "t":
            node.func = ast.Name("row_count")
        return self.generic_visit(node)

    def visit_Name(self, node):
        if node.id not in self.constants or not isinstance(node.ctx, ast.Load):
            return node
        value = self.constants[node.id]
        kind, text = "double", {"inf": "INFINITY", "nan": "NAN"}.get(t := float(value).hex(), t)
        if type(value) is int:  # C has no literal for the lowest
            kind, text = "long long", f"({value}LL)" if value >= 0 else f"({value + 1}LL - 1)"
        return ast.Name(self.literals.setdefault((kind, text), f"C{len(self.literals)}{node.id}"))


def engine_source():
    """Return the whole engine as one module of Cython."""
    paths = sorted(set(PACKAGE.glob("engine/[a-z]*.py")) - {PACKAGE / "engine/native.py"})
    trees = {path.stem: ast.parse(path.read_text("utf-8")) for path in paths}
    needs = {
        name: sorted(set(map(imported, tree.body)) & set(trees)) for name, tree in trees.items()
    }
    nodes = [node for tree in trees.values() for node in tree.body]
    bases = {base.id for node in nodes for base in getattr(node, "bases", ())}
    known, typer, names, parts = {"inf": math.inf, "nan": math.nan}, Typer(bases), [], []
    for path in "core/twin.py", "frame.py", "kernels/period.py":
        known |= numbers(ast.parse((PACKAGE / path).read_text("utf-8")), known)
    for name in TopologicalSorter(needs).static_order():
        tree = trees[name]
        for node in tree.body:
            names += [node.name] if hasattr(node, "name") else []
            is_plain = isinstance(node, ast.ClassDef) and not node.decorator_list
            if is_plain and {base.id for base in node.bases} <= typer.classes:
                typer.classes.add(node.name)
        typer.constants = numbers(tree, known)
        known |= typer.constants
        parts.append(ast.unparse(ast.fix_missing_locations(typer.visit(tree))))
    assert len(set(names)) == len(names), "two of the engine's modules define the same name"
    constants = (
        f'    const {kind} {name} "{text}"' for (kind, text), name in typer.literals.items()
    )
    native = (PACKAGE / "engine/native.pxi").read_text("utf-8")
    return "\n".join([native, "cdef extern from *:", *constants, *parts, ""])


class Build(build_ext):
    def build_extension(self, extension):
        if extension is ENGINE:
            if not Path(self.get_ext_fullpath(CORE.name)).exists():
                return  # there is no compiler
            source = Path(self.build_temp, "_engine.pyx")
            source.parent.mkdir(parents=True, exist_ok=True)
            source.write_text(engine_source(), "utf-8")
            extension.sources = [str(source.with_suffix(".c"))]
            self.spawn(
                [sys.executable, "-m", "cython", "--module-name", extension.name, str(source)]
            )
        super().build_extension(extension)


# A fused multiply-add rounds differently, and compiled and uncompiled must agree to the bit.
FLAGS = ["-ffp-contract=off", "-fno-trapping-math", "-fno-math-errno", "-fwrapv", "-g0"]
# The engine at -O2 is hardly quicker, and takes twice as long to build.
LEVEL = [] if "-O" in os.environ.get("CFLAGS", "") else ["-O1", "-finline-functions"]
CORE = Extension(
    "slopeline.core._core",
    [f"{PACKAGE}/core/_core.c"],
    depends=sorted(glob(f"{PACKAGE}/core/*.h")),
    include_dirs=[numpy.get_include()],
    extra_compile_args=["-O3", *FLAGS],
    optional=True,
)
ENGINE = Extension(
    "slopeline.core._engine",
    [],
    depends=sorted(glob(f"{PACKAGE}/engine/*.p[yx]*")),
    include_dirs=[numpy.get_include()],
    extra_compile_args=[*LEVEL, *FLAGS],
    optional=True,
)

CAN_COMPILE = runpy.run_path(f"{PACKAGE}/system/__init__.py")["CAN_COMPILE"]

setup(ext_modules=[CORE, ENGINE] if CAN_COMPILE else [], cmdclass={"build_ext": Build})
