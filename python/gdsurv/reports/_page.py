"""The page's markup. All text passes through `escape` here, or through pandas' own."""

from __future__ import annotations

import base64
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from html import escape
from typing import NamedTuple

import pandas as pd

from gdsurv.data._files import checked_path, write_whole
from gdsurv.inference._display import as_html

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# Every rule is within the report's own class, so that a notebook keeps its style.
_RULES = {
    "": "max-width: 70rem; margin: 0 auto; padding: 1rem; background: #fff; color: #1c2430;"
    " font: 15px/1.5 system-ui, sans-serif; overflow-wrap: anywhere",
    "h1": "font-size: 1.5em; line-height: 1.25; margin: .5em 0",
    "h2": "font-size: 1.15em; margin: 1.8em 0 .6em; border-bottom: 1px solid #d5dae1",
    "h3": "font-size: 1em; margin: 1em 0 .2em",
    "ul": "margin: .4em 0; padding-left: 1.3em",
    "dl": "display: grid; grid-template-columns: repeat(auto-fill, minmax(9.5rem, 1fr));"
    " gap: .7em 1.2em; margin: 0",
    "dt": "color: #56606e; font-size: .87em; font-weight: 400; float: none; width: auto",
    "dd": "margin: 0; font-weight: 600; float: none; width: auto",
    # A shadow at the edge shows that more columns lie beyond it; at the end, white covers it.
    ".scroll": "overflow-x: auto; margin: .8em 0; background:"
    " linear-gradient(#fff, #fff) right / 16px 100% no-repeat local,"
    " linear-gradient(to left, #0004, #0000) right / 14px 100% no-repeat scroll",
    "table": "border-collapse: collapse; font-variant-numeric: tabular-nums; "
    "font-size: min(.93em, 3vw)",
    ":is(th, td)": "padding: .2em .7em; text-align: right; white-space: nowrap;"
    " border-bottom: 1px solid #e8ebef; color: inherit; background: none",
    "thead th": "border-bottom: 1px solid #8a94a2",
    "tbody th": "text-align: left; padding-left: 0; font-weight: 500",
    ".noted tr > :last-child": "text-align: left; white-space: normal; overflow-wrap: normal",
    ".noted td:last-child:not(:empty)": "min-width: 11em",
    ".warnings": "background: #fff6e0; border-left: 4px solid #d99400; padding: .4em .8em",
    ".pictures": "display: grid; gap: 1.8em 2em;"
    " grid-template-columns: repeat(auto-fill, minmax(min(100%, 24rem), 1fr))",
    "figure": "margin: 0; break-inside: avoid",
    "img": "display: block; width: 100%; max-width: 36rem; height: auto",
    ":is(figcaption, footer, .aside)": "color: #56606e; font-size: .9em",
    "figcaption b": "color: #1c2430",
    ".missing": "background: #f3f5f7; padding: 1em; margin: 0 0 .5em",
    "footer": "margin-top: 2.5em",
}
_STYLE = "\n".join(f".gdsurv-report {within} {{ {rule} }}" for within, rule in _RULES.items())


class Picture(NamedTuple):
    """A picture, or the reason that there is none."""

    title: str
    caption: str
    svg: bytes | None
    remarks: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """A fit's page. A notebook displays it, and `print` gives the summary for a terminal.

    Attributes
    ----------
    title : str
        Its heading.
    """

    title: str
    _text: str = field(repr=False)
    _sections: Mapping[str, str] = field(repr=False)
    """Markup by heading."""

    @property
    def html(self) -> str:
        """The whole page, which has no scripts and refers to no other file."""
        return (
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
            f"<title>{escape(self.title)}</title>\n<style>\n{_STYLE}\n</style>\n</head>\n"
            f"<body>\n{self._body()}\n</body>\n</html>\n"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page, whole or not at all.

        Parameters
        ----------
        path : str or path
        """
        page = self.html.encode("utf-8", "replace")
        write_whole(checked_path(path), lambda target: target.write_bytes(page))

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        return f"<style>\n{_STYLE}\n</style>\n{self._body()}"

    def _body(self) -> str:
        from gdsurv import __version__

        sections = (f"<h2>{escape(name)}</h2>\n{part}\n" for name, part in self._sections.items())
        # The last two classes keep a notebook from reading dollars as mathematics.
        return (
            '<div class="gdsurv-report tex2jax_ignore mathjax_ignore">\n'
            f"<h1>{escape(self.title)}</h1>\n{''.join(sections)}"
            f"<footer>Made by gdsurv {escape(__version__)}.</footer>\n</div>"
        )


def paragraph(text: str, kind: str = "") -> str:
    """Mark up a sentence or two."""
    return f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>"


def heading(text: str) -> str:
    """Mark up a heading within a section."""
    return f"<h3>{escape(text)}</h3>"


def items(texts: Iterable[str]) -> str:
    """Mark up a list."""
    return f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in texts)}</ul>"


def alerts(texts: list[str]) -> str:
    """Mark up warnings."""
    return f'<div class="warnings">{items(texts)}</div>'


def facts(values: Mapping[str, str]) -> str:
    """Mark up short values under their names."""
    pairs = (f"<div><dt>{escape(k)}</dt><dd>{escape(v)}</dd></div>" for k, v in values.items())
    return f"<dl>{''.join(pairs)}</dl>"


def table(frame: pd.DataFrame, *, index: bool = True) -> str:
    """Mark up a table that scrolls sideways on a narrow screen."""
    noted = " noted" if "note" in frame and frame["note"].ne("").any() else ""
    return f'<div class="scroll{noted}">{as_html(frame, index=index)}</div>'


def gallery(pictures: Iterable[Picture]) -> str:
    """Mark up pictures, each of which is held in the page."""
    return f'<div class="pictures">{"".join(map(_figure, pictures))}</div>'


def _figure(picture: Picture) -> str:
    title, caption, svg, remarks = picture
    if svg is None:
        shown, caption = paragraph(" ".join(["Not drawn.", *remarks]), "missing"), ""
    else:
        source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
        description = escape(f"{title}. {caption}")
        shown = f'<img src="{source}" alt="{description}">'
        caption = " ".join([caption, *remarks])
    below = f"<figcaption><b>{escape(title)}.</b> {escape(caption)}</figcaption>"
    return f"\n<figure>{shown}{below}</figure>"
