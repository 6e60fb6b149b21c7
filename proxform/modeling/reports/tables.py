"""One table, as aligned text or as HTML. Every cell is plain text, whatever characters it holds."""

from collections.abc import Container, Sequence
from html import escape


def as_text(header: Sequence[str], rows: Sequence[Sequence[str]], numeric: Container[int] = ()) -> str:
    lines = [[" ".join(cell.split()) for cell in line] for line in (header, *rows)]
    widths = [max(len(line[k]) for line in lines) for k in range(len(header))]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            cell.rjust(widths[k]) if k in numeric else cell.ljust(widths[k]) for k, cell in enumerate(line)
        ).rstrip()
        for line in lines
    )


def as_html(header: Sequence[str], rows: Sequence[Sequence[str]], numeric: Container[int] = ()) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        styles = ["right; white-space: nowrap" if k in numeric else "left" for k in range(len(cells))]
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align: {s}">{inert(c)}</{tag}>' for s, c in zip(styles, cells))
            + "</tr>"
        )

    body = "".join(line("td", row) for row in rows)
    return (
        f'<table style="table-layout: auto"><thead>{line("th", header)}</thead><tbody>{body}</tbody></table>'
    )


def inert(text: str) -> str:
    """Text that neither the browser nor MathJax, which skips <code>, will interpret."""
    return f"<code>{escape(text)}</code>" if "$" in text or "\\" in text else escape(text)
