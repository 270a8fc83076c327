"""What tabulate leaves undone for a LaTeX table to compile with no package but booktabs."""

import re
import unicodedata

_SYMBOLS = {
    "≥": r"\geq", "≤": r"\leq", "⩾": r"\geq", "⩽": r"\leq", "≧": r"\geq", "≦": r"\leq",
    "≠": r"\neq", "≈": r"\approx", "∼": r"\sim", "≪": r"\ll", "≫": r"\gg", "−": "-", "∞": r"\infty",
    "√": r"\surd", "∑": r"\sum", "∈": r"\in", "⋅": r"\cdot", "∆": r"\Delta", "′": "'", "″": "''", "ℓ": r"\ell",
    "↔": r"\leftrightarrow", "⇒": r"\Rightarrow", "✓": r"\surd", "«": r"\ll", "»": r"\gg", "ς": r"\varsigma",
}  # fmt: skip
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
for _letter in "αβγδεζηθικλμνξπρστυφχψω":
    _name = unicodedata.name(_letter).split()[-1].lower().replace("lamda", "lambda")
    _SYMBOLS |= {_letter: f"\\{_name}", _letter.upper(): f"\\{_name.title()}"}
for _mark, _scripts in (("^", "⁰⁴⁵⁶⁷⁸⁹⁺⁻"), ("_", "₀₁₂₃₄₅₆₇₈₉₊₋")):
    _SYMBOLS |= {
        each: f"{_mark}{{{unicodedata.normalize('NFKC', each).replace('−', '-')}}}" for each in _scripts
    }
_SPELLINGS = str.maketrans(
    {"|": r"\textbar{}"}
    | {sign: f"\\ensuremath{{{command}}}" for sign, command in _SYMBOLS.items()}
    | _LIKE_LATIN
)


def compilable(table: str) -> str:
    """A [ or a * at a row's start would be read as an option of the command before it."""
    spelt = unicodedata.normalize("NFC", table).translate(_SPELLINGS)
    return re.sub(r"(?m)^( *)(?=[\[*])", r"\1{}", spelt)
