"""Tables for pdflatex, with booktabs. Whatever a name holds is printed, and never run."""

import re
import unicodedata

import pandas as pd

from .tables import Table

# What fits on a page. A wider table is cut into several, and a longer one may break.
_MOST_CHARACTERS, _MOST_ROWS = 100, 40
#: Signs that only math mode has, each with the name of its command.
_COMMANDS = {
    "αβγδεζηθικλμν": "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu",
    "ξπρςστυφχψω": "xi pi rho varsigma sigma tau upsilon varphi chi psi omega",
    "ΓΔΘΛΞΠΣΥΦΨΩ": "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
    "µϵϕϑ±×·≤≥≈→∞": "mu epsilon phi vartheta pm times cdot leq geq approx to infty",
    "\\{}": "backslash { }",
}
_MATH = {
    **{
        sign: f"\\{name}"
        for signs, names in _COMMANDS.items()
        for sign, name in zip(signs, names.split(), strict=True)
    },
    **{digit: f"^{at}" for at, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{digit: f"_{at}" for at, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{"°": r"^\circ", "−": "-", "<": "<", ">": ">", "|": "|"},
}
_TEXT = {
    **{sign: f"${math}$" for sign, math in _MATH.items()},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),  # Greek, but alike
    **{sign: f"\\{sign}" for sign in "#$%&_"},
    # After the end of a row, a bare [ or * would be read as its argument.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    **{"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", '"': "''", "`": "{}`"},
    **{sign: sign for sign in "ßæÆøØœŒłŁ–—‘’“”…"},
}
#: The accents that LaTeX's default fonts have: grave, acute, circumflex, tilde, umlaut and so on.
_ACCENTED = re.compile("[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]")


def as_latex(text: str) -> str:
    """Escape a text. A character that pdflatex has no glyph for is given by its code point."""
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    return re.sub("-(?=-)", "-{}", "".join(map(_character, text)))


def _character(sign: str) -> str:
    if sign in _TEXT:
        return _TEXT[sign]
    is_accented = sign < "\u0180" and _ACCENTED.fullmatch(unicodedata.normalize("NFD", sign))
    return sign if " " <= sign <= "~" or is_accented else f"(U+{ord(sign):04X})"


def latex_table(title: str, table: Table) -> str:
    """Return a table for ``\\input``. Its caption is a comment, since a paper has its own."""
    cells = table.cells.map(as_latex).rename(index=as_latex, columns=as_latex)
    is_long = len(cells) > _MOST_ROWS
    parts = [
        f"% {as_latex(title)}: {as_latex(table.caption)}\n"
        f"% Needs \\usepackage{{booktabs{',longtable' * is_long}}}\n"
    ]
    for number, places in enumerate(_fitting_columns(table.cells)):
        part = cells.iloc[:, places]
        columns = "l" + "r" * part.shape[1]
        text = part.to_latex(escape=False, column_format=columns, longtable=is_long)
        parts.append("\n\\medskip\n" * bool(number) + text)
    return "".join(parts)


def _fitting_columns(cells: pd.DataFrame) -> list[list[int]]:
    """Share out the columns' places among tables that each fit across a page."""
    parts: list[list[int]] = []
    room = 0
    for place, (heading, column) in enumerate(cells.items()):
        width = max(map(len, [heading, *column])) + 3
        if width > room:
            parts.append([])
            room = _MOST_CHARACTERS - max(map(len, cells.index))
        parts[-1].append(place)
        room -= width
    return parts
