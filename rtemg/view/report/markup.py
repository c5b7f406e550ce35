"""HTML building blocks. Each takes plain text and escapes it, so nothing from a file becomes markup."""

import base64
import math
from collections.abc import Iterable, Sequence
from html import escape

# Should some text ever slip through, the browser still runs nothing and fetches nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 1120px;
  margin: 2em auto; padding: 0 1em; overflow-wrap: break-word; }
h1 { font-size: 1.6em; margin: 0; }
h2 { font-size: 1.25em; margin: 1.8em 0 .5em; border-bottom: 1px solid #d5d9de; }
h3 { font-size: 1.05em; margin: 1.4em 0 0; break-after: avoid; }
img { width: 100%; }
summary { cursor: pointer; color: #0072b2; margin: .6em 0; }
.quiet { color: #59636e; margin: .3em 0; }
.warning { background: #fff6e0; border-left: 4px solid #e69f00; padding: .5em .9em; margin: .6em 0; }
.tiles { display: flex; flex-wrap: wrap; gap: .7em; margin: 1em 0; }
.tiles div { background: #f2f5f8; border-radius: 6px; padding: .5em 1.1em; color: #59636e; }
.tiles b { display: block; font-size: 1.35em; color: #1c2128; }
.table { overflow: auto; max-height: 36em; margin: .6em 0; }
table { border-collapse: collapse; font-size: .92em; font-variant-numeric: tabular-nums; }
th, td { padding: .25em .8em; border-bottom: 1px solid #e6e9ed; text-align: right; }
th { position: sticky; top: 0; background: #f2f5f8; vertical-align: bottom; }
th:first-child, td:first-child, .pairs td { text-align: left; }
@media print { .table { max-height: none; } }
"""


def document(title: str, parts: Iterable[str]) -> str:
    """The whole page; `parts` come from the other functions here."""
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', title)}\n<style>{_CSS}</style>\n</head>\n<body>\n"
        + "\n".join(parts)
        + "\n</body>\n</html>\n"
    )


def tag(name: str, text: object, css_class: str = "") -> str:
    attribute = f' class="{css_class}"' if css_class else ""
    return f"<{name}{attribute}>{escape(str(text))}</{name}>"


def tiles(values: Iterable[tuple[str, str]]) -> str:
    cells = "".join(f"<div>{tag('b', value)}{escape(name)}</div>" for name, value in values)
    return f'<div class="tiles">{cells}</div>'


def remark(text: str) -> str:
    """A paragraph in small print."""
    return tag("p", text, "quiet")


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """A table of figures under `header`, or without one a list of names and values."""
    lines = ["".join(tag("th", name) for name in header)] if header else []
    lines += ["".join(tag("td", cell) for cell in row) for row in rows]
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="{"table" if header else "pairs"}"><table>\n{body}\n</table></div>'


def folded(title: str, part: str) -> str:
    return f"<details>{tag('summary', title)}{part}</details>"


def picture(svg: bytes, description: str) -> str:
    return (
        f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'
    )


class Pictures:
    """Puts pictures into the page, and keeps each by the name of its own file."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}

    def add(self, name: str, svg: bytes, description: str) -> str:
        self.files[name] = svg
        return picture(svg, description)


def number(value: float | None, spec: str = "", unit: str = "") -> str:
    """`value` in the format `spec`, by default to three digits; a dash if it was not measured."""
    if value is None or not math.isfinite(value):
        return "–"
    text = format(value, spec or (",.0f" if 100 <= abs(value) < 1e9 else "#.3g"))
    return f"{text.replace('-', '−')} {unit}".rstrip()
