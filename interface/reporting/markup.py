"""The pieces of a page. Everything that goes in is text, and is escaped here."""

import base64
import io
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import pandas as pd

from hazardry.core.results import rounding

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff }
body { max-width: 54rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: .3rem } h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem } h3 { margin-bottom: .4rem }
code, li, td, th, p { overflow-wrap: anywhere }
.table { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .8rem 0 }
table { border-top: 2px solid #333; border-bottom: 2px solid #333; font-size: .95rem }
th, td { padding: .22rem .75rem; text-align: left; vertical-align: top; overflow-wrap: normal }
thead th { border-bottom: 1px solid #333; vertical-align: bottom } tbody th { font-weight: 600 }
.number { text-align: right } td.number { white-space: nowrap }
.warning { background: #fff3d6; border-left: 4px solid #d89000; padding: .5rem 1rem }
figure { margin: 1rem 0; break-inside: avoid } img { max-width: 100% }
figcaption, .note { color: #555; font-size: .9rem }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_HEADINGS = {"r_hat": "R-hat", "ess_bulk": "Bulk ESS", "ess_tail": "Tail ESS", "p_value": "p"}


def document(title: str, lead: str, sections: Mapping[str, str]) -> str:
    """A whole page, from markup. An empty section is left out."""
    body = "".join(f"<h2>{escape(heading)}</h2>\n{content}\n" for heading, content in sections.items() if content)
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n<body><h1>{escape(title)}</h1>"
        f"{lead}\n{body}</body></html>\n"
    )


def tag(name: str, text: str, style: str = "") -> str:
    """Text in an element, which may have one of the classes of the style sheet."""
    return f'<{name} class="{style}">{escape(text)}</{name}>' if style else f"<{name}>{escape(text)}</{name}>"


def warning(name: str, text: str) -> str:
    """A warning under its name."""
    return f'<p class="warning">{tag("b", name)}: {escape(text)}</p>'


def bullets(lines: Sequence[str]) -> str:
    """A list, or nothing."""
    return f"<ul>{''.join(tag('li', line) for line in lines)}</ul>" if lines else ""


def image(figure: Any, caption: str) -> str:
    """A figure, at twice the resolution at which it is shown."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=192)
    source, width = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}", figure.get_figwidth() * 96
    picture = f'<img src="{source}" width="{width:.0f}" alt="{escape(caption)}">'
    return f"<figure>{picture}{tag('figcaption', caption)}</figure>"


def pairs(texts: Mapping[str, str]) -> str:
    """A table of names and texts, or nothing."""
    rows = "".join(f"<tr>{tag('th', key)}{tag('td', text)}</tr>" for key, text in texts.items())
    return f'<div class="table"><table>{rows}</table></div>' if rows else ""


def table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table whose first column has labels and whose others have figures."""

    def line(element: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(tag(element, cell, 'number' * (k > 0)) for k, cell in enumerate(cells))}</tr>"

    body = "".join(line("td", row) for row in rows)
    return f'<div class="table"><table><thead>{line("th", headings)}</thead><tbody>{body}</tbody></table></div>'


def estimates(frame: pd.DataFrame, first: str, prob: float) -> str:
    """A summary, by its index, with each row rounded to what its interval supports."""
    others = [name for name in frame if name not in ("estimate", "sd", "lower", "upper") and frame[name].notna().any()]
    rows = []
    for label, row in zip(frame.index, frame.to_dict("records"), strict=True):
        value, lower, upper = rounding.figures(row["estimate"], row["lower"], row["upper"])
        sd = rounding.figure(row["sd"], len(value.partition(".")[2]) if "e" not in value else None)
        rows.append([str(label), value, sd, f"{lower} to {upper}", *(_cell(name, row[name]) for name in others)])
    headings = [_HEADINGS.get(name, name.replace("_", " ").capitalize()) for name in others]
    return table([first, "Estimate", "SD", f"{100 * prob:g}% interval", *headings], rows)


def _cell(column: str, value: Any) -> str:
    if pd.isna(value) or value is False:
        return ""
    if column == "p_value":
        return rounding.p_value(value)
    return "yes" if value is True else rounding.figure(value, 2 if column == "r_hat" else 0)
