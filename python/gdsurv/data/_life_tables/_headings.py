"""What a column's heading says, by its symbol or by its words in a dozen languages."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

from gdsurv.data._life_tables._labels import SEX_FILLER, sexes_among
from gdsurv.data._life_tables._words import plain, words

_SYMBOL = re.compile(
    r"(?<![a-z])(?:n_?)?([qmadltepn])(?:(?<=e)[\u00b0o0])?[_.]?"
    r"(?: ?[(\[{] ?([xy])(?: ?, ?\w)? ?[)\]}]|(x|(?:(?<=[qlde])|(?<=_))y))(?![a-z])",
    re.IGNORECASE,
)
_BARE_SYMBOL = re.compile(r"(?:n ?)?([qmadlte]) ([xy])|([qlde])", re.IGNORECASE)
_LETTERS = {"q": "qx", "m": "mx", "a": "ax", "d": "dx", "l": "lx", "t": "Tx", "e": "ex"} | {
    "p": "px",
    "n": "Nx",
}
_DEATH = (
    r"(?:death|dying|\bdie[ds]?\b|\bmort|\bdeces|muerte|morir|morrer|defunc|obito|fallec|sterb"
    r"|sterf|overled|\bdod|zgon|umrt)"
)
_CHANCE = r"(?:\bprob|quotient|wahrscheinlichkeit|kans\b|risk|sannolikhet|sannsynlighet|prawdopod)"
_RATE = r"(?:\brates?\b|\btaux\b|\btass[oi]\b|\btasas?\b|\btaxas?\b|rate\b|ziffer)"
_LIVED = (
    r"(?:person ?years|(?:years|py) ?lived|vissuti|vecues|vivid[oa]s|durchlebte|geleefde|pyrs?\b)"
)
# The first that matches wins. "rate" may be qx or mx, and None marks what only resembles a measure.
_MEANINGS = [
    (None, r"prospet|stationary|estacionaria"),
    (
        "ex",
        r"expect[ae](?:nc|tion)|life ?exp|speranza|esperan[cz]|erwartung|verwachting|livslangd"
        r"|levealder|levetid|expectativa",
    ),
    ("ax", rf"(?:average|mean|promedio|fraction).*{_LIVED}"),
    ("Tx", rf"(?:\btot|cumul).*{_LIVED}|{_LIVED}.*(?:above|beyond|after|remaining)|zu durchleb"),
    ("Lx", _LIVED),
    ("qx", rf"{_CHANCE}.*{_DEATH}|{_DEATH}.*{_CHANCE}|riesgo de muerte|^quotients?\b"),
    (None, rf"{_CHANCE}.*(?:surviv|sopravv|superviv|sobreviv)|(?:surviv|uberleb).*{_CHANCE}"),
    ("mx", rf"central.*{_RATE}|death ?rate|hazard|force of mortality|sterbeziffer|\basdr\b"),
    ("rate", rf"{_DEATH}.*{_RATE}|{_RATE}.*{_DEATH}|^mortalit\w+$|^rates?$"),
    (
        "lx",
        r"surviv(?:ors?|ing|ants?)|\bsurvie\b|sopravviv|supervivi|sobreviv|uberlebende|ueberlebende"
        r"|levenden|kvarlevande|overlevende|\balive\b|(?:number|no)(?: of)? (?:lives|living)",
    ),
    ("dx", r"number ?(?:of \w+ )?dying|teoric"),
    (
        "deaths",
        r"\bdeaths?\b|\bdied\b|\bdeces|\bmorti\b|\bmortes\b|muertes|defunc|obitos|gestorbene"
        r"|sterbefa|overledenen|\bdod[ae]\b|zgony",
    ),
    (
        "exposure",
        r"expos|espos|at risk|\bpop(?:ulations?|olazione|ulacao)?\b|poblacion|bevol?kerung"
        r"|bevolking",
    ),
]
_DERIVED = re.compile(
    r"\b(?:margin|error|deviation|confidence|lower|upper|variance|log|logit|healthy|disability"
    r"|improvement|change|difference|ratio|flag|cumulative (?:hazard|deaths|prob\w*)"
    r"|expected deaths|[ms] e)\b"
)
_DERIVED_ABBREVIATIONS = frozenset({"se", "sd", "std", "ci", "var", "ln", "lo", "hi", "lcl", "ucl"})
_POWER = r"(10{0,2}(?:[ ,.']000)+|10{2,6})(?![.,]?\d)"
_PER = r"(?:per|pour|por|par|pro|je|auf|op|na)"
_SCALE = re.compile(rf"(?:\b{_PER}|(?<![a-z])x|[/*\u00d7]) ?{_POWER}|^{_POWER} ?[x\u00d7]? ?n?[qm]")
_NAMED_SCALES = {
    rf"\b{_PER} (?:100 ?k|hundred thousand)\b": 1e5,
    rf"\u2030|\b{_PER} ?(?:mil|mille|mila|thousand|tausend|duizend|1 ?k)\b": 1e3,
    rf"%|\b{_PER} ?(?:cent|cento|ciento|zent|hundred)\b|\bpct\b|\bpercentage\b": 1e2,
    rf"\b{_PER} million\b": 1e6,
}
_THOUSANDS = re.compile(r"thousands|milliers|migliaia|\bmiles\b|\bin 1[ ,.]?000|[('\u2019]000s?\b")
_AGE = re.compile(
    r"ages?|x|eta|edad(?:es)?|idades?|alter(?:sjahr|sgruppe|sklasse)?e?n?|lebensalter|leeftijd"
    r"|alder|ika|wiek|vek|age(?:grp|group|gp|start|cat)|\u0432\u043e\u0437\u0440\u0430\u0441\u0442"
    r"|\u03b7\u03bb\u03b9\u03ba\u03b9\u03b1|\u5e74\u9f62|\u5e74\u9f84"
)
_AROUND_AGE = re.compile(
    r"[a-z]|groups?|grp|groupe|grupos?|class[ei]?|intervals?|band|range|category|label|years?|yrs?"
    r"|exact[aeo]?s?|exat[ao]s?|start|from|begin|lower|min|in|en|of|de|di|the|at|to|and|last|death"
    r"|nearest|birthday|attained|completed?|single|revolus?|atteint|ans|annees?|anni|anos|jahren?"
    r"|vollendetes|genaues|compiuti|simples?|months?|days?|weeks?|period|life|between|two|stated"
    r"|ar|jaar|current"
)
_ROLES = {
    "year": r"(?:calendar |reference |ref |birth )?(?:years?|yr|period[eo]?s?|time(?: period)?|date"
    r"|annees?|ann[oi]|anos?|jahr|zeitraum|jaar|perioden|ar|rok|vuosi|cohort)",
    "sex": r"sex[eo]?|gender|sesso|genere|genero|geschlecht|geslacht|kon|kj\u00f8nn|plec",
    "width": r"n|(?:age )?(?:interval |group |grp )?(?:width|span|length)|age int(?:erval n)?",
    "value": r"(?:obs |numeric )?(?:values?|valeur|valore?|wert|numeric)",
}


class Heading(NamedTuple):
    """A heading's measure, if it names one, and what its values were multiplied by."""

    text: str
    measure: str | None = None
    # The symbol's letter as written, such as "L" in "nLx", and the "x" or "y" after it.
    letter: str = ""
    subscript: str = ""
    scale: float | None = None
    # The words that stand beside the symbol, or all of them.
    rest: tuple[str, ...] = ()


def _spaced(text: str) -> str:
    """Part the words of a name such as AgeGroup, and join those broken at the end of a line."""
    text = re.sub(r"(?<=[a-z]{3})- (?=[a-z]{3})", "", plain(text.replace("*", "\u00d7")))
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z]x)(?=[MFW](?:$|[a-z]))", " ", text)


@lru_cache(maxsize=4096)
def read_heading(text: str) -> Heading:
    """Read a heading. A symbol counts for more than words."""
    alone = [_SYMBOL.fullmatch(_spaced(line)) for line in text.split("\n")]
    text = " ".join(text.split())
    spaced = _spaced(text)
    tokens = words(spaced)
    phrase = " ".join(tokens)
    abbreviated = len(tokens) <= 3 and _DERIVED_ABBREVIATIONS.intersection(tokens)
    if abbreviated or _DERIVED.search(phrase) or is_age_heading(text):
        return Heading(text)
    lower = spaced.casefold().replace("_", " ")
    scale = _scale(lower)
    # A symbol on a line of its own is the column's; one in the words above it may be another's.
    if symbol := next(
        filter(None, alone), _SYMBOL.search(spaced) or _BARE_SYMBOL.fullmatch(spaced)
    ):
        letter, *subscript = filter(None, symbol.groups())
        measure: str | None = "Lx" if letter == "L" else _LETTERS[letter.lower()]
        rest = tuple(words(spaced.replace(symbol[0], " ", 1)))
        return Heading(text, measure, letter, "".join(subscript).lower(), scale, rest)
    measure = next((name for name, pattern in _MEANINGS if re.search(pattern, phrase)), None)
    if measure == "deaths" and scale:
        measure = "mx" if re.search(r"\bpop|inhabitants", phrase) else "rate"
    if measure in ("deaths", "exposure", "Lx") and _THOUSANDS.search(lower):
        scale = 1e-3
    return Heading(text, measure, scale=scale, rest=tuple(tokens))


def _scale(text: str) -> float | None:
    if found := _SCALE.search(text):
        return float(re.sub(r"\D", "", found[1] or found[2]))
    # "At 3% interest" is no unit.
    text = re.sub(r"\d ?(?:%|per ?cent)", "", text)
    return next((scale for name, scale in _NAMED_SCALES.items() if re.search(name, text)), None)


@lru_cache(maxsize=4096)
def is_age_heading(text: str) -> bool:
    """Tell whether a heading is that of the ages at which the intervals start."""
    # A remark of several words in brackets only explains how ages are counted.
    spaced = re.sub(r"\((?:[^()\s]+ ){2,}[^()]*\)", "", _spaced(text))
    tokens = words(spaced)
    if re.fullmatch(r"x ?\+ ?\w|age[ _]to|to[ _]age|x ?\d{4}.*", spaced, re.IGNORECASE):
        return False
    if role_of(text) == "width":
        return False
    named = [word for word in tokens if _AGE.fullmatch(word)]
    if set(named) <= {"x"}:
        return tokens[:1] == ["x"] and set(tokens) <= {"x", "n", "to", "years"}
    return tokens[0] != "at" and all(
        word in named or _AROUND_AGE.fullmatch(word) for word in tokens
    )


def role_of(text: str) -> str | None:
    """Return "year", "sex", "width" or "value" if a heading says no more than that."""
    phrase = " ".join(words(_spaced(text)))
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, phrase)), None)


def is_only_labels(text: str) -> bool:
    """Tell whether a heading gives just a sex or a year, and leaves its measure to the title."""
    return text != "" and all(
        len(word) == 1 or word in SEX_FILLER or word == "year" or sexes_among([word])
        for word in words(text)
    )
