"""Just enough reading of a Stan program to find its blocks, declarations and priors.

Stan's own compiler is the judge of whether a program is valid. On an invalid one this finds less.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

_NOT_CODE = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"\n]*"', re.DOTALL)
_TYPES = (
    "int|real|vector|row_vector|matrix|simplex|unit_vector|ordered|positive_ordered|tuple|complex\\w*"
    "|sum_to_zero_\\w+|\\w+_stochastic_matrix|cholesky_factor_\\w+|corr_matrix|cov_matrix"
)
# Read on the outline, where brackets are empty.
_DECLARATION = re.compile(
    rf"(?:^|(?<=[;}}]))\s*(?:array\s*\[(?P<array> *)\]\s*)?(?P<type>{_TYPES})\b\s*(?P<bounds><[^;\[]*?>)?\s*"
    r"(?:[\[(](?P<size> *)[\])])?(?P<names>[^;]+);"
)
_VARIABLE = re.compile(r"(?<![\w.])[A-Za-z]\w*\b(?!\s*\()")


@dataclass(frozen=True)
class Declaration:
    name: str
    type: str  # of an array's elements
    sizes: tuple[str, ...]  # as written, an array's first
    bounds: str  # as written, without spaces
    value: str  # what it is set to, if anything
    line: int


def _blank(text: str) -> str:
    return re.sub(r"[^\n]", " ", text)


def _outline(code: str, opening: str = "([{", closing: str = ")]}") -> str:
    """The code with spaces in place of whatever is inside brackets."""
    depth, kept = 0, []
    for character in code:
        depth -= character in closing
        kept.append(" " if depth > 0 else character)
        depth += character in opening
    return "".join(kept)


def _split(code: str) -> Iterator[tuple[int, str]]:
    """The parts between commas that are outside brackets, each with its position."""
    for part in re.finditer("[^,]+", _outline(code)):
        yield part.start(), code[part.start() : part.end()]


def _variables(expression: str) -> set[str]:
    """Those in an expression, apart from its indices."""
    return set(_VARIABLE.findall(re.sub(r"(?<=[\w)\]])\[[^\[\]]*\]", "", expression)))


class StanSource:
    def __init__(self, text: str) -> None:
        self.code = _NOT_CODE.sub(lambda found: _blank(found[0]), text)  # positions are those of `text`

    @cached_property
    def blocks(self) -> dict[str, slice]:
        """The inside of each block. Its `stop` is the position of the closing brace."""
        return {
            " ".join(found[1].split()): slice(*found.span(2))
            for found in re.finditer(r"([a-z][a-z\s]*)\{( *)\}", _outline(self.code, "{", "}"))
        }

    def line(self, position: int) -> int:
        return self.code.count("\n", 0, position) + 1

    def declarations(self, *blocks: str) -> list[Declaration]:
        """Those at the top level of these blocks."""
        return [found for block in blocks if block in self.blocks for found in self._declared(block)]

    def _declared(self, block: str) -> Iterator[Declaration]:
        code = self.code[self.blocks[block]]
        for found in _DECLARATION.finditer(_outline(code)):
            array, bounds, size, names = (
                code[slice(*found.span(part))] for part in ("array", "bounds", "size", "names")
            )
            sizes = tuple(text.strip() for part in (array, size) for _, text in _split(part))
            for _, text in _split(names):
                name, _, value = text.partition("=")
                line = self.line(self.blocks[block].start + found.start("type"))
                yield Declaration(
                    name.strip(), found["type"], sizes, "".join(bounds.split()), value.strip(), line
                )

    def whole_number(self, expression: str, known: dict[str, int]) -> int | None:
        """The value of a sum of products of literals, `known` names and constants made of those."""
        constants = {
            found.name: found.value
            for found in self.declarations("transformed data")
            if found.type == "int" and not found.sizes and self._assignments(found.name) == 1
        }

        def factor(word: str) -> int | None:
            if word in constants:
                return evaluate(constants.pop(word))
            return int(word) if word.isdecimal() else known.get(word)

        def evaluate(text: str) -> int | None:
            total = 0
            for sign, term in re.findall(r"([+-]?)([^+-]+)", "".join(text.split())):
                product = -1 if sign == "-" else 1
                for word in term.split("*"):
                    if (value := factor(word)) is None:
                        return None
                    known[word], product = value, product * value
                total += product
            return total if text else None

        known = dict(known)
        return evaluate(expression)

    def _assignments(self, name: str) -> int:
        return len(re.findall(rf"\b{re.escape(name)}\s*(?:\[[^;=]*\]\s*)?(?:\.?[-+*/])?=(?!=)", self.code))

    def priors_on(self, names: Collection[str]) -> Iterator[tuple[str, int]]:
        """The variate and line of each density of these variables, or of functions of them alone."""
        start = self.blocks["parameters"].stop
        code, tied = self.code[start : self.blocks["model"].stop], set(names)

        def is_tied(expression: str) -> bool:
            variables = _variables(expression) - {"n_terms"}
            return bool(variables) and variables <= tied

        for name, value in re.findall(r"(\w+)\s*=(?!=)([^;]+);", code):
            if is_tied(value) and self._assignments(name) == 1:
                tied.add(name)
        for found in re.finditer(r"(?<=[;{}])([^;{}~]+)~|_lu?pdf\s*\(([^|;]+)\|", code):
            variate = (found[1] or found[2]).strip()
            while control := re.match(r"(?:else\b|(?:for|if|while)\s*\( *\))\s*", _outline(variate)):
                variate = variate[control.end() :]
            if is_tied(variate):
                yield variate, self.line(start + found.end())
