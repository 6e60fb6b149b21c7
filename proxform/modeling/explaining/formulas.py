"""A small optimisation problem as text, MathML or LaTeX. Names that users chose always stay text."""

from dataclasses import dataclass
from html import escape
from typing import Any, TypeAlias

SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
LATEX_SIGNS = {"∈": r"\in ", "−": "-", "{": r"\{", "}": r"\}", "…": r"\dots "}
# Inside \text, LaTeX and MathJax disagree on escapes. These pieces of mathematics mean the same in both.
LATEX_ESCAPES = {c: "\\" + c for c in "#$%&_{}"} | {"\\": r"\backslash ", "^": r"\hat{}", "~": r"\sim "}
LATEX_ESCAPES |= {"<": r"{<}", ">": r"{>}"}


@dataclass(frozen=True)
class Symbol:
    letter: str
    index: int | None = None

    @property
    def text(self) -> str:
        return self.letter + ("" if self.index is None else str(self.index).translate(SUBSCRIPTS))


@dataclass(frozen=True)
class Name:
    text: str


# Lines of a keyword and items. An item is a Symbol, a Name, or a sign as a string.
Formula: TypeAlias = list[tuple[str, list[Any]]]


def as_text(formula: Formula) -> str:
    def item(part: Any) -> str:
        if isinstance(part, str):
            return f" {part} " if part in "+−∈" else ", " if part == "," else part
        return part.text + (" " if isinstance(part, Symbol) and part.letter == "D" else "")

    return "\n".join(f"{keyword:<12}{''.join(map(item, line))}" for keyword, line in formula)


def as_mathml(formula: Formula) -> str:
    def item(part: Any) -> str:
        if isinstance(part, Name):
            return f'<mtext style="font-style: italic">{escape(part.text)}</mtext>'
        if isinstance(part, str):
            return f"<mn>{part}</mn>" if part.isdigit() else f'<mo stretchy="false">{part}</mo>'
        letter = f'<mi mathvariant="normal" style="font-style: italic">{part.letter}</mi>'
        return letter if part.index is None else f"<msub>{letter}<mn>{part.index}</mn></msub>"

    cell = '<mtd columnalign="left" style="text-align: left; text-align: -webkit-left">{}</mtd>'.format
    rows = (
        cell(f"<mtext>{word}</mtext>") + cell(f"<mrow>{''.join(map(item, line))}</mrow>")
        for word, line in formula
    )
    table = "".join(f"<mtr>{row}</mtr>" for row in rows)
    style = "font-size: 1.25em; font-family: math, serif; margin: 0.5em 0"
    math = f'<math style="{style}"><mtable>{table}</mtable></math>'
    return f'<div class="tex2jax_ignore mathjax_ignore">{math}</div>'


def as_latex(formula: Formula) -> str:
    def item(part: Any) -> str:
        if isinstance(part, Name):
            escaped = "".join(f"}}{LATEX_ESCAPES[c]}\\text{{" if c in LATEX_ESCAPES else c for c in part.text)
            return f"\\text{{{' '.join(escaped.split())}}}"
        if isinstance(part, str):
            return LATEX_SIGNS.get(part, part)
        return part.letter + ("" if part.index is None else f"_{{{part.index}}}")

    lines = r" \\ ".join(f"\\text{{{keyword}}} & {''.join(map(item, line))}" for keyword, line in formula)
    return f"$$\\begin{{array}}{{ll}} {lines} \\end{{array}}$$"
