"""Formulas as people paste them. What has one meaning is rewritten; for the rest, the form to type is worked out."""

import re
import unicodedata
from collections.abc import Collection, Iterable

# `^` must become `**` before parsing, or x^2+1 would group as x^(2+1).
_SYMBOLS = str.maketrans(
    {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "π": "pi", "²": "**2", "³": "**3"}
    | {"≤": "<=", "≥": ">=", "‖": "|"}
)
_MODULE = re.compile(r"(?<![\w.])(?:jax\.numpy|numpy|np|jnp|math|torch)\.(?:linalg\.)?(?=[a-z])")
_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"{_NUMBER}|[^\W\d]\w*|\s+|.")
_POWER_OF_FUNCTION = re.compile(r"\b(a?(?:sin|cos|tan)h?|log|ln|exp)\s*\*\*\s*(\d+)\s*\(")
_KEYWORDS = ("and", "or", "not", "if", "else")
# Rewriting is repeated for nested forms, this often at most.
_MAX_NESTING = 50


def as_python(text: str) -> str:
    """The text in Python's syntax, with |a|, sin^2(a) and np.sin(a) read as they are meant."""
    return _powers_of_functions(_bars(_MODULE.sub("", text.translate(_SYMBOLS))))


def as_parsed(name: str) -> str:
    """A name as it comes out of a formula, where Python reads µ as μ and ϵ as ε."""
    return unicodedata.normalize("NFKC", name.replace("π", "pi"))


def as_declared(parsed: str, names: Iterable[str]) -> str:
    """The spec's own spelling of a name from a formula."""
    return next((name for name in names if not name.isascii() and as_parsed(name) == parsed), parsed)


def typed_form(text: str, functions: Collection[str]) -> str:
    """A guess at what to type in place of LaTeX, or of a product that has no *."""
    tokens = _TOKEN.findall(_MODULE.sub("", _without_latex(text)))
    written: list[str] = []
    last, inside_bars = "", False
    for token in tokens:
        if token == "|":
            inside_bars = not inside_bars
        begins = _is_operand(token) or token == "(" or (token == "|" and inside_bars)
        ended = _is_operand(last) or last == ")" or (last == "|" and not inside_bars and token != "|")
        is_call = token == "(" and (last in functions or _ends_in_power_of_function("".join(written[-6:])))
        if begins and ended and not is_call:
            while written[-1].isspace():
                written.pop()
            written.append("*")
        written.append(token)
        last = last if token.isspace() else token
    return "".join(written).strip()


def _is_operand(token: str) -> bool:
    return bool(re.fullmatch(rf"{_NUMBER}|\w+", token)) and token not in _KEYWORDS


def _ends_in_power_of_function(text: str) -> bool:
    return bool(_POWER_OF_FUNCTION.search(text.replace("^", "**") + "("))


def _bars(text: str) -> str:
    """A bar opens where an operand is due, and closes elsewhere. Bars that do not pair up are left as they are."""
    if "|" not in text:
        return text
    written = []
    depth = 0
    operand_due = True
    for token in _TOKEN.findall(text):
        if token == "|":
            written.append("abs(" if operand_due else ")")
            depth += 1 if operand_due else -1
            if depth < 0:
                return text
            continue
        written.append(token)
        if not token.isspace():
            operand_due = not (_is_operand(token) or token == ")")
    return text if depth else "".join(written)


def _powers_of_functions(text: str) -> str:
    for match in reversed(list(_POWER_OF_FUNCTION.finditer(text))):
        if (end := _closing(text, match.end() - 1)) is not None:
            text = f"{text[: match.start()]}({match[1]}{text[match.end() - 1 : end + 1]}**{match[2]}){text[end + 1 :]}"
    return text


def _closing(text: str, start: int) -> int | None:
    """The position of the bracket that closes the one at `start`."""
    depth = 0
    for position in range(start, len(text)):
        depth += {"(": 1, ")": -1}.get(text[position], 0)
        if depth == 0:
            return position
    return None


def _without_latex(text: str) -> str:
    text = text.replace(r"\left[", "(").replace(r"\right]", ")")
    text = re.sub(r"\$|\\(left|right|big|Big|displaystyle)\b|\\[,;! ]", "", text)
    text = re.sub(r"\\(cdot|times)\b", "*", re.sub(r"\\[lr]?[vV]ert\b|\\\|", "|", text))
    text = re.sub(r"\\(mathrm|operatorname|text)\{(\w+)\}", r"\2", text)
    text = re.sub(r"\\[dt]?frac\s*(\d)\s*(\d)", r"(\1/\2)", text)
    for _ in range(_MAX_NESTING):
        text = re.sub(r"\\[dt]?frac\{([^{}]*)\}\{([^{}]*)\}", r"((\1)/(\2))", text)
        text = re.sub(r"(?<!frac)(?<!\})\{([^{}]*)\}", r"(\1)", text)
    text = re.sub(r"(?<=\w)\\", " ", text).replace("\\", "")
    return re.sub(r"(?<![\w)])\((\w+)\)", r"\1", text)
