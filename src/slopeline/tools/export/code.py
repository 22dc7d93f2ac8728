"""Collects the C definitions of an export, and gives each number the narrowest type that holds it.

Every type comes from `c_type` and a bound. So if code can be written at all, it cannot overflow.
"""

import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from string import Template


class Overflow(Exception):
    """A worst case needs more than 64 bits."""


def c_type(limit: float, least: int = 32) -> str:
    """Return the narrowest signed type for magnitudes up to `limit`. Its minimum stays free."""
    for bits in 8, 16, 32, 64:
        if bits >= least and limit < 2 ** (bits - 1):
            return f"int{bits}_t"
    raise Overflow


def bits_of(type_name: str) -> int:
    return int(re.sub(r"\D", "", type_name))


def times(expression: str, factor: int) -> str:
    return expression if factor == 1 else f"{expression} * {factor}"


def shifted(expression: str, right: int) -> str:
    """Divide by 2**right, rounding down. A left shift is a product, as C needs for negatives."""
    return f"({expression} >> {right})" if right > 0 else times(expression, 1 << -right)


def cast(expression: str, old: str, new: str) -> str:
    if old == new:
        return expression
    is_atom = re.fullmatch(r"[\w>.\[\]#-]+|\w*\(([^()]|\([^()]*\))*\)", expression)
    return f"({new}){expression}" if is_atom else f"({new})({expression})"


def fill(template: str, **fields: object) -> str:
    """Fill in the `$fields` of C text. A list gives lines, indented as its placeholder is."""

    def as_lines(found: re.Match[str]) -> str:
        if not isinstance(lines := fields.get(found[2]), list):
            return found[0]
        return "".join(textwrap.indent(f"{line}\n", found[1]) for line in lines)

    text = re.sub(r"(?m)^( *)\$(\w+)\n", as_lines, textwrap.dedent(template).lstrip("\n"))
    return Template(text).substitute(fields).rstrip()


def template(name: str) -> str:
    return (files("slopeline.tools.export") / "c" / f"{name}.in").read_text("ascii")


def as_comment(name: str) -> str:
    """Escape whatever could end a C comment, splice a line or make a trigraph."""
    return re.sub(r"[^A-Za-z0-9 _.,:()\[\]+-]", lambda m: f"<U+{ord(m[0]):04X}>", name[:80])


def unique(stem: str, taken: Iterable[str]) -> str:
    word, copies, used = stem, 1, set(taken)
    while word in used:
        copies += 1
        word = f"{stem}_{copies}"
    return word


def as_word(name: str) -> str:
    """Return the part of a name that can stand in a C identifier, in lower case."""
    return "_".join(re.findall(r"[A-Za-z0-9]+", name)).lower()[:24] or "x"


@dataclass(frozen=True)
class Member:
    """A member of a struct. One that `is_reset` is 0 after the export's `init`."""

    type: str
    name: str
    comment: str = ""
    count: int = 0
    is_reset: bool = False


class Code:
    """The header's types and the source's definitions, each written once however often it is used.

    In their text, `@` stands for the name that the definition gets.
    """

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.types: dict[str, str] = {}
        self.tables: dict[str, str] = {}
        self.functions: dict[str, str] = {}
        self.table_bytes = 0
        self._names = {
            f"{prefix}_{word}"
            for word in ("init", "step", "state", "status", "channel", "selftest")
        }
        self._layouts: dict[str, tuple[int, int]] = {}

    def function(self, stem: str, text: str, /, **fields: object) -> str:
        return self._define(self.functions, stem, fill(text, **fields))

    def helper(self, name: str) -> str:
        """Define a function of `c/helpers.in`, after those that it uses."""
        parts = template("helpers").strip().split("\n\n\n")
        named = {re.findall(r"(\w+)(?:\(.*\)\n{|;$)", part)[0]: part for part in parts}
        for other in sorted(
            named.keys() - {name} & set(re.findall(r"\w+", re.sub(r"/\*.*", "", named[name])))
        ):
            self.helper(other)
        self.functions[named[name]] = name
        return name

    def nearest(self, value: str, shift: int, limit: float, type_name: str) -> str:
        """Round an int64 by `shift` bits, to a result of up to `limit`."""
        if not shift:
            return cast(value, "int64_t", type_name)
        own = c_type(2 * limit + 2)
        return cast(f"{self.helper(f'nearest{bits_of(own)}')}({value}, {shift})", own, type_name)

    def table(self, stem: str, type_name: str, numbers: Sequence[int]) -> str:
        lines = textwrap.wrap(", ".join(map(str, numbers)), 92, break_on_hyphens=False)
        body = textwrap.indent("\n".join(lines), "    ")
        text = f"static const {type_name} @[{len(numbers)}] = {{\n{body}\n}};"
        self.table_bytes += (text not in self.tables) * len(numbers) * bits_of(type_name) // 8
        return self._define(self.tables, stem, text)

    def struct(self, stem: str, members: Sequence[Member], kind: str = "struct") -> str:
        """Define a type in the header, with its widest members first so that none is padded."""
        members = sorted(members, key=lambda each: -self.layout(each.type)[1])
        lines = [
            f"    {each.type} {each.name}{f'[{each.count}]' if each.count else ''};"
            + (f" /* {each.comment} */" if each.comment else "")
            for each in members
        ]
        text = "\n".join([f"typedef {kind} {{", *lines, "} @;"])
        name = self._define(self.types, f"{self.prefix}_{stem}", text)
        sizes = [self.layout(each.type)[0] * (each.count or 1) for each in members]
        size, alignment = (
            sum(sizes) if kind == "struct" else max(sizes),
            self.layout(members[0].type)[1],
        )
        self._layouts[name] = size + -size % alignment, alignment
        return name

    def layout(self, type_name: str) -> tuple[int, int]:
        """Return a type's size and alignment in bytes, on ARM and on 64-bit machines."""
        return self._layouts.get(type_name) or (bits_of(type_name) // 8, bits_of(type_name) // 8)

    def _define(self, section: dict[str, str], stem: str, text: str) -> str:
        if text not in section:
            section[text] = unique(stem, self._names)
            self._names.add(section[text])
        return section[text]


def written(section: dict[str, str]) -> str:
    return "\n\n".join(text.replace("@", name) for text, name in section.items())
