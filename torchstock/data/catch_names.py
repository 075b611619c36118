"""What the name of a column or series in a catch table says about it."""

from __future__ import annotations

import difflib
import re

_LIKENESS = 0.75  # two letters of four changed places
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+")
_RATE = re.compile(r"/|(?:^|[\W_])(?:per|rate)(?:$|[\W_])|[a-z]Per[A-Z]")
_ROW_NAMES = re.compile(r"(?:x|v1|unnamed:?|id|row|row.?names?|no|nr|obs|level_0)?[\W_]*[0-9]*")
_SPICT_WORD = re.compile(r"\b(obs|time|stdevfac|dt)([ice])\b")
_SPICT_SERIES = r"obs[ie][\W_]*[0-9]*"

ERROR = "an error or a weight"
TIME = "a time or season"


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{'|'.join(words.split())})\b")


# These are matched against a name's words, with spaces between. "CPUE_lower95" is "cpue lower".
_ERRORS = _any_of(
    r"cvs? sds? se sem rse sdev stdev\w* stddev std stderr sterr var variance sigma err errors? ci lci uci lcl ucl "
    r"lwr upr limits? precision weighting uncertainty (?:log|cpue|lpue|index|survey)(?:sd|se|cv) "
    r"(?:lower|upper|low|high|lo|hi|up|min|max)$ ^(?:lower|upper|low|high)\s(?:cpue|lpue|index|survey|bound)$ "
    r"^(?:w|wt|weights?)$"
)
_LOGARITHMS = _any_of(r"^(?:log|ln)(?:cpue|lpue|index|survey)?")
_INDEX_WORDS = r"cpue lpue npue wpue index indices idx ind i survey abundance biomass density"
_INDICES = _any_of(_INDEX_WORDS)
_PLAIN_INDEX = re.compile(rf"(?:(?:obs|{'|'.join(_INDEX_WORDS.split())}) ?)+")
_AMOUNTS = {
    "effort": _any_of(r"effort obs\se hours days hooks kw\s?days?"),
    "a count": _any_of(
        r"^(?:n|num|number|count)$ \sn$ n?(?:trips|hauls|tows|sets|stations|vessels|boats|samples) "
        r"n\s?(?:obs|trip|haul|tow|set|station|vessel|boat|sample) sample\ssize"
    ),
    "discards, which are not added to the catch": _any_of(r"discards? discarded disc by\s?catch"),
    "a quota": _any_of(r"tacs? quotas? advice advised abc acl"),
}
_TIMES = _any_of(r"times? timing date dt ^(?:years?|yr)$ \s(?:year|yr|month|day)$ ^(?:month|quarter|qtr|season|day)s?$")
_SURROUNDINGS = _any_of(r"temp temperature sst salinity depth price lat lon latitude longitude")
# Beside the word for an index these only say which one it is, as in "survey_area2".
_LABELS = {
    "a catch other than the one that is fitted": _any_of(r"catch catches landings? yield"),
    "a remark or label": _any_of(r"comments? notes? remarks? source flag units? species country ^(?:area|code)$"),
    TIME: _any_of(r"month quarter season"),
    "a result": _any_of(r"^(?:f|fbar|msy|fmsy|bmsy|[fb]\s[fb]msy)$"),
}


def _words(name: str) -> str:
    without_unit = re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", name[:200])
    return _SPICT_WORD.sub(r"\1 \2", " ".join(_WORD.findall(without_unit)).casefold())


def other_meaning(name: str) -> str | None:
    """What a series of this name is, if it is no index of biomass."""
    words = _words(name)
    in_brackets = " ".join(re.findall(r"[(\[]([^()\[\]]*)[)\]]", name[:200]))
    if _ROW_NAMES.fullmatch(name.casefold()):
        return "row names"
    if _ERRORS.search(words) or _ERRORS.search(_words(in_brackets)):
        return ERROR
    if _LOGARITHMS.search(words):
        return "a logarithm"
    if _RATE.search(name):
        return None
    meanings = {**_AMOUNTS, TIME: _TIMES, "a covariate": _SURROUNDINGS}
    found = [meaning for meaning, pattern in meanings.items() if pattern.search(words)]
    if not _INDICES.search(words):
        found += [meaning for meaning, pattern in _LABELS.items() if pattern.search(words)]
    return found[0] if found else None


def is_plain_index(name: str) -> bool:
    """Whether the name leaves nothing to guess, as with cpue, index2 and SPiCT's obsI."""
    return _PLAIN_INDEX.fullmatch(_words(name)) is not None


def time_columns(key: str) -> tuple[str, ...]:
    """The names of a column that holds this series' own times. SPiCT's obsI2 has timeI2."""
    spict = [key.replace("obs", "time", 1)] if re.fullmatch(_SPICT_SERIES, key) else []
    return (*spict, f"{key}_time", f"time_{key}", f"{key}.time", f"time.{key}")


def factor_columns(key: str, letter: str | None) -> tuple[str, ...]:
    """The names of a column that holds this series' sd factors. `letter` is SPiCT's for it, if it is the only one."""
    names = [f"{key}_stdevfac", f"stdevfac_{key}", f"{key}.stdevfac", f"stdevfac.{key}"]
    if re.fullmatch(_SPICT_SERIES, key):
        names.append(key.replace("obs", "stdevfac", 1))
    if letter is not None:
        names.append(f"stdevfac{letter}")
    return tuple(names)


def letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def are_alike(first: str, second: str) -> bool:
    """Whether one could be a slip of the pen for the other. survey1 and survey2 are not."""
    if re.findall(r"[0-9]+", first) != re.findall(r"[0-9]+", second):
        return False
    one, other = sorted([letters(first), letters(second)])  # the ratio is not symmetric
    return difflib.SequenceMatcher(None, one, other).ratio() >= _LIKENESS
