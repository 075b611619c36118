"""The weight of the fish in each row of lengths."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from torchstock.data.datras.survey import Survey, mid_lengths
from torchstock.errors import InputError, warn

FishWeights = str | Sequence[float] | None
_FEWEST_WEIGHED = 20
_FEWEST_LENGTHS = 5
_GRAMS_PER_KG = 1000
# How many times heavier or lighter than usual for its length a fish or a catch may be, before that is taken for a slip.
_FISH_FACTOR = 3
_CATCH_FACTOR = 5
_MOST_ODD = 0.3  # with more than this share of slips, nobody can tell which weights are the right ones


def weighed(survey: Survey, method: FishWeights) -> tuple[pd.Series, str]:
    """The kg of each row of `survey.lengths`, and a sentence on where they come from."""
    fish = _weighed_fish(survey)
    are_enough = fish["NoAtALK"].sum() >= _FEWEST_WEIGHED and fish["LngtCm"].nunique() >= _FEWEST_LENGTHS
    if method is None:
        method = "fitted" if are_enough else "recorded"
    if not isinstance(method, str):
        a, b = _checked_relation(method)
        origin = "as given"
    elif method == "recorded":
        return _recorded(survey.lengths), "Weights are those recorded for each catch."
    elif method != "fitted":
        raise InputError(f"fish_weights is {method!r}; choose fitted or recorded, or give the a and b of a L^b")
    elif are_enough:
        fish = _without_slips(fish)
        a, b = _fitted_relation(fish)
        origin = (
            f"as fitted to {fish['NoAtALK'].sum():,.0f} fish of {fish['LngtCm'].min():g} to {fish['LngtCm'].max():g} cm"
        )
    else:
        needed = f"{_FEWEST_WEIGHED} fish of {_FEWEST_LENGTHS} lengths with an IndWgt"
        raise InputError(f"a fitted weight needs {needed}; choose fish_weights recorded, or give the a and b of a L^b")
    grams = a * mid_lengths(survey.lengths) ** b
    return survey.lengths["Count"] * grams / _GRAMS_PER_KG, f"A fish of L cm weighs {a:.4g} L^{b:.4g} g, {origin}."


def _checked_relation(given: Sequence[float]) -> tuple[float, float]:
    is_pair = np.shape(given) == (2,) and all(isinstance(value, Real) for value in given)
    # No fish is so far from a cube; this catches a and b the wrong way round.
    if not (is_pair and 0 < given[0] < np.inf and 1 <= given[1] <= 5):
        raise InputError(
            f"fish_weights is {given!r}; give a and b for grams and cm, as in (0.01, 3), with b from 1 to 5"
        )
    return float(given[0]), float(given[1])


def _weighed_fish(survey: Survey) -> pd.DataFrame:
    """With their IndWgt, which is the grams of one fish even where a row stands for several."""
    fish = survey.ages if "IndWgt" in survey.ages else survey.ages.assign(IndWgt=np.nan)
    of_species = fish["AphiaID"].isin([survey.only_species()])
    return fish[of_species & (fish["IndWgt"] > 0) & (fish["LngtCm"] > 0) & (fish["NoAtALK"] > 0)]


def _is_odd(condition: pd.Series, factor: float) -> pd.Series:
    """Whether each weight over length cubed is far from the median."""
    return np.log(condition / condition.median()).abs() > np.log(factor)


def _without_slips(fish: pd.DataFrame) -> pd.DataFrame:
    is_odd = _is_odd(fish["IndWgt"] / mid_lengths(fish) ** 3, _FISH_FACTOR)
    if is_odd.mean() > _MOST_ODD:
        raise InputError("the weights of single fish do not follow their lengths; check IndWgt, or give fish_weights")
    if is_odd.any():
        problem = f"{is_odd.sum()} weighed fish are over {_FISH_FACTOR} times too heavy or light for their length"
        warn(f"{problem}, and are left out of the length-weight relation; one is in {fish['haul_id'][is_odd].min()}")
    return fish[~is_odd]


def _fitted_relation(fish: pd.DataFrame) -> tuple[float, float]:
    """b by least squares on the logs, and the a that gives the mean weight and not the geometric mean."""
    lengths = mid_lengths(fish)
    b, _ = np.polyfit(np.log(lengths), np.log(fish["IndWgt"]), 1, w=np.sqrt(fish["NoAtALK"]))
    a = np.average(fish["IndWgt"] / lengths**b, weights=fish["NoAtALK"])
    return float(a), float(b)


def _recorded(lengths: pd.DataFrame) -> pd.Series:
    """To leave out the catches that were not weighed would leave too many empty hauls, so their lengths stand in."""
    weights = lengths.reindex(columns=["Weight"])["Weight"].astype(float)
    if lengths.empty:
        return weights
    is_known = weights > 0
    if not is_known.any():
        remedy = "give fish_weights (--fish-weights), the a and b of a L^b in grams and cm"
        raise InputError(f"no catch has a recorded weight (CatCatchWgt); {remedy}")
    bulk = lengths["Count"] * mid_lengths(lengths) ** 3
    hauls = lengths["haul_id"]
    condition = weights[is_known].groupby(hauls).sum() / bulk[is_known].groupby(hauls).sum()
    odd = condition.index[_is_odd(condition, _CATCH_FACTOR)]
    if len(odd) > _MOST_ODD * len(condition):
        raise InputError("the recorded weights do not follow the lengths; check CatCatchWgt, or give fish_weights")
    gaps = {
        f"a recorded weight that is over {_CATCH_FACTOR} times off for its lengths": hauls[hauls.isin(odd)],
        "a catch without a recorded weight": hauls[weights.isna()],
    }
    for problem, names in gaps.items():
        if len(names):
            outcome = "it is estimated from its lengths, as those of the other hauls weigh"
            warn(f"{names.nunique()} haul(s) have {problem}, such as {names.min()}; {outcome}")
    return weights.mask(hauls.isin(odd)).fillna(condition.drop(odd).median() * bulk)
