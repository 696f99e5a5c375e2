"""Text reduced to a form that rules can match, whatever its case, accents and dashes."""

import re
import unicodedata
from functools import lru_cache

_MARKS = re.compile("[\u00b9\u00b2\u00b3\u2070-\u207e*\u2020\u2021\u200b\ufeff]")
_DASHES = re.compile("[\u2010-\u2015\u2212~\u301c]")


@lru_cache(maxsize=4096)
def plain(text: str) -> str:
    """Drop accents, footnote marks and spare spaces. The case is kept, as lx is not Lx."""
    text = unicodedata.normalize("NFKD", _MARKS.sub("", text))
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    return " ".join(_DASHES.sub("-", text).split())


def words(text: str) -> list[str]:
    """Split text into its words, in lower case."""
    return re.findall(r"[^\W\d_]+", plain(text).casefold())
