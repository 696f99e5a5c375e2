"""The sex and the year that a table is of, in the ways that people write them."""

from __future__ import annotations

import numbers
import re
from collections.abc import Sequence
from typing import TypeAlias

from gdsurv.data._life_tables._words import plain, words

Year: TypeAlias = int | str

_SEX_WORDS = {
    "female": "female females woman women femme femmes feminin femmina femmine donna donne mujer "
    "mujeres femenino mulher mulheres feminino frau frauen weiblich weibliche weibliches "
    "feminine femminile vrouw vrouwen kvinnor kvinner kvinder naiset kobiety zeny",
    "male": "male males man men homme hommes masculin maschio maschi uomo uomini hombre hombres "
    "varones masculino homem homens mann manner maenner mannlich mannliche maennlich mannen menn "
    "mannliches maschile m\u00e6nd miehet mezczyzni muzi",
    "total": "total totals both all persons unisex combined ensemble totale ambos insgesamt "
    "gesamt zusammen totaal totalt",
}
_SEXES = {word: sex for sex, text in _SEX_WORDS.items() for word in text.split()}
_ABBREVIATIONS = {"female": "f w k fmle", "male": "m h mle", "total": "t b btsx"}
SEX_LETTERS = {letter: sex for sex, text in _ABBREVIATIONS.items() for letter in text.split()}
# Words that surround a sex in a label without changing it.
SEX_FILLER = frozenset({"sex", "sexes", "sexos", "genders", "and", "e", "et", "y", "und"})
_YEAR = r"(?:1[6-9]|2[01])\d\d"
_PERIOD = rf"({_YEAR})(?: ?(?:-|/|_|to|a|bis) ?({_YEAR}|\d\d))?"


def sexes_among(tokens: list[str]) -> set[str]:
    """Return the sexes that some lower-case words name."""
    return {_SEXES[word] for word in tokens if word in _SEXES}


def sex_of(label: object) -> str | None:
    """Read a label that is a sex and nothing more, or return None."""
    if not isinstance(label, str) or re.search(r"\d\d", label):
        return None
    tokens = [word for word in words(label) if word not in SEX_FILLER]
    if len(tokens) == 1 and tokens[0] in SEX_LETTERS:
        return SEX_LETTERS[tokens[0]]
    if not tokens or not all(word in _SEXES for word in tokens):
        return None
    sexes = sexes_among(tokens)
    return sexes.pop() if len(sexes) == 1 else "total"


def sexes_of(labels: Sequence[str]) -> list[str | None]:
    """Read labels that stand together: beside H for hombres, M is for mujeres."""
    letters = [plain(label).casefold() for label in labels]
    return ["female" if it == "m" and "h" in letters else sex_of(it) for it in letters]


def as_sex(value: object) -> str:
    """Read a user's sex as "female", "male" or "total"."""
    if (sex := sex_of(value)) is None:
        raise ValueError(f"sex must be 'female', 'male' or 'total', not {value!r}.")
    return sex


def _period(first: str, last: str | None) -> Year | None:
    start, end = int(first), int(last or first)
    if end < 100:
        end += start - start % 100 + 100 * (end < start % 100 - 50)
    if end < start:
        return None
    return start if start == end else f"{start}-{end}"


def year_of(label: object) -> Year | None:
    """Read a label that is a year or a period and nothing more, or return None."""
    if isinstance(label, numbers.Real) and not isinstance(label, bool):
        return int(float(label)) if float(label).is_integer() else None
    if not isinstance(label, str):
        return None
    text = plain(label).casefold()
    if re.fullmatch(r"\d{1,4}(?:[.,]0+)?", text):
        return int(re.split("[.,]", text)[0])
    # The Human Mortality Database marks the two sides of a change of territory so.
    if re.fullmatch(rf"{_YEAR}[+-]", text):
        return text
    found = re.fullmatch(_PERIOD, text)
    return _period(*found.groups()) if found else None


def years_in(text: str) -> list[Year]:
    """Return the years and periods that running text mentions, each once."""
    found = re.findall(rf"(?<![\d.,]){_PERIOD}(?![.,]?\d)", plain(text).casefold())
    return list(dict.fromkeys(_period(*pair) or int(pair[0]) for pair in found))


def as_year(value: object) -> Year:
    """Read a user's year as an integer, or a period as text such as "2022-2024"."""
    if (year := year_of(value)) is None:
        raise ValueError(
            f"year must be a year such as 2000 or a period such as '2022-2024', not {value!r}."
        )
    return year
