"""From the text of a formula to Python's syntax tree, within limits on its size. Nothing is ever executed."""

import ast
import math
import warnings
from typing import Any

from gppi_cli.errors import excerpt
from gppi_cli.spec.document import NO_VALUE
from gppi_cli.spec.formulas.spelling import as_python
from gppi_cli.spec.formulas.trees import FormulaError

MAX_LENGTH = 20_000
MAX_DEPTH = 200


class Unreadable(FormulaError):
    """Text that may be a formula in another notation."""


def check_expression(value: Any) -> float | str:
    """The value, if it can be the text of a formula."""
    if value is None:
        raise FormulaError(NO_VALUE)
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise FormulaError("should be one number or formula; quote a formula that starts with a bracket")
    return float(value) if math.isfinite(value) else str(value)


def formula_text(value: Any) -> str:
    """The value of a key, on one line."""
    text = " ".join(str(check_expression(value)).split())
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"longer than the limit of {MAX_LENGTH} characters")
    if "#" in text:
        raise FormulaError("holds a '#'; put a space before it to start a comment")
    return text


def syntax_of(text: str) -> ast.expr:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(as_python(text), mode="eval").body
    except (RecursionError, MemoryError):
        raise too_deep() from None
    except (SyntaxError, ValueError) as error:
        raise Unreadable(
            f"cannot read '{excerpt(text)}' ({getattr(error, 'msg', error)}); check the brackets, and write "
            "products with *, as in 2*x"
        ) from None


def too_deep() -> FormulaError:
    return FormulaError(f"nested deeper than the limit of {MAX_DEPTH} operations")
