"""Reading and writing the syntax of Perceval's post-selections, such as "[0, 1] == 1 | [2] > 0".

Perceval's parser lets "!" negate all that follows it in a group, but its printer puts a negated
group in brackets of its own. So in printed text "!" binds tightly, and what is written here has
brackets around every negation.
"""

import re
from collections.abc import Sequence
from math import inf
from typing import Literal, cast

from ..errors import UnsupportedError
from ..model.predicates import Between, Expression, Junction, Not

_TOKEN = re.compile(r"\[(?P<modes>[\d,\s]+)\]\s*(?P<test>[=!<>]=|<|>)\s*(?P<number>\d+)|\S")


def _comparison(match: re.Match[str]) -> Expression:
    modes, test, n = tuple(map(int, match["modes"].split(","))), match["test"], int(match["number"])
    bounds = {"<": (0, n - 1), "<=": (0, n), ">": (n + 1, inf), ">=": (n, inf)}
    between = Between(modes, *bounds.get(test, (n, n)))
    return Not(between) if test == "!=" else between


def parse(text: str) -> Expression:
    """Return the expression that Perceval prints as `text`. Its columns are Perceval's modes."""
    tokens = list(_TOKEN.finditer(text))[::-1]  # The next one is the last.
    error = UnsupportedError(
        f"from_perceval: the post-selection `{text}` has a syntax that is not known here. Call "
        "`clear_postselection()`, and write it as `fg.PostSelect(keep=...)`."
    )

    def upcoming() -> str:
        return tokens[-1][0] if tokens else ""

    def operand() -> Expression:
        if not tokens:
            raise error
        token = tokens.pop()
        if token["modes"]:
            return _comparison(token)
        if token[0] == "!":
            return Not(operand())
        if token[0] != "(":
            raise error
        inner = group()
        if upcoming() != ")":
            raise error
        tokens.pop()
        return inner

    def group() -> Expression:
        parts, operator = [operand()], upcoming()
        if operator not in ("&", "|", "^"):
            return parts[0]
        while upcoming() == operator:
            tokens.pop()
            parts.append(operand())
        return Junction(cast(Literal["&", "|", "^"], operator), tuple(parts))

    expression = group()
    if tokens:
        raise error
    return expression


def _write_bounds(bounds: Between, modes: Sequence[int]) -> str:
    least, most = bounds.least, bounds.most
    if most < least or not bounds.summed:  # Perceval has no constants, but no reading is negative.
        return f"[{modes[0]}] {'>=' if least <= 0 <= most else '<'} 0"
    summed = sorted(modes[column] for column in bounds.summed)
    if least == most:
        return f"{summed} == {least}"
    lower, upper = f"{summed} >= {least}", f"{summed} <= {most}"
    if most == inf:
        return lower
    return f"({lower} & {upper})" if least else upper


def write(expression: Expression, modes: Sequence[int]) -> str:
    """Return `expression` in Perceval's syntax, given Perceval's mode for each of its columns."""
    if isinstance(expression, Between):
        return _write_bounds(expression, modes)
    if isinstance(expression, Not):
        return f"(!{write(expression.part, modes)})"
    assert isinstance(expression, Junction)
    parts = [write(part, modes) for part in expression.parts]
    return f"({f' {expression.operator} '.join(parts)})" if len(parts) > 1 else parts[0]
