"""The keys of SAM's configuration: our name for each, its codes, and those that must be switched off."""

from __future__ import annotations

from typing import Any

from torchstock.data.sam.config import RECRUITMENT_CODES
from torchstock.data.sam.groups import NO_KEY

NAMES = {
    "plus_group": "maxAgePlusGroup",
    "f_states": "keyLogFsta",
    "f_correlation": "corFlag",
    "catchability": "keyLogFpar",
    "catchability_power": "keyQpow",
    "f_sd": "keyVarF",
    "process_sd": "keyVarLogN",
    "sd": "keyVarObs",
    "correlation": "obsCorStruct",
    "correlation_steps": "keyCorObs",
    "recruitment": "stockRecruitmentModelCode",
    "catch_scaling": "keyParScaledYA",
    "fbar": "fbarRange",
    "index_of": "keyBiomassTreat",
    "likelihood": "obsLikelihoodFlag",
    "supplied_sd": "fixVarToWeight",
    "f_heavy_tails": "fracMixF",
    "n_heavy_tails": "fracMixN",
    "heavy_tails": "fracMixObs",
    "recruitment_breaks": "constRecBreaks",
    "sd_link": "predVarObsLink",
    "stock_weight_model": "stockWeightModel",
    "stock_weight_mean": "keyStockWeightMean",
    "stock_weight_sd": "keyStockWeightObsVar",
    "catch_weight_model": "catchWeightModel",
    "catch_weight_mean": "keyCatchWeightMean",
    "catch_weight_sd": "keyCatchWeightObsVar",
    "maturity_model": "matureModel",
    "maturity_mean": "keyMatureMean",
    "natural_mortality_model": "mortalityModel",
    "natural_mortality_mean": "keyMortalityMean",
    "natural_mortality_sd": "keyMortalityObsVar",
    "extra_sd": "keyXtraSd",
    "process_centre": "logNMeanAssumption",
    "initial_state": "initState",
}
"""SAM's key for each of our settings."""

_BIOLOGY_MODELS = {0: None, 1: "smooth", 2: "smooth-plus-group"}
CODES: dict[str, dict[Any, Any]] = {
    "corFlag": {0: "independent", 1: "compound-symmetric", 2: "ar1", 3: "separable", 4: "parallel"},
    "obsCorStruct": {"ID": "independent", "AR": "ar", "US": "unstructured"},
    "stockRecruitmentModelCode": RECRUITMENT_CODES,
    "keyBiomassTreat": {
        NO_KEY: None,
        0: "ssb",
        1: "catch",
        2: "fishable-biomass",
        3: "total-catch",
        4: "total-landings",
        5: "tsb",
        6: "numbers",
        10: "fbar",
    },
    "obsLikelihoodFlag": {"LN": None, "ALN": "logistic-normal"},
    "logNMeanAssumption": {0: "median", 1: "mean", 2: "mode"},
    "initState": {0: None, 1: True},
    "fixVarToWeight": {0: "scale", 1: "exact"},
    "maxAgePlusGroup": {0: False, 1: True},
    "stockWeightModel": _BIOLOGY_MODELS,
    "catchWeightModel": _BIOLOGY_MODELS,
    "matureModel": _BIOLOGY_MODELS,
    "mortalityModel": _BIOLOGY_MODELS,
}

SWITCHED_OFF: dict[str, tuple[Any, ...]] = {
    "keyVarLogP": (NO_KEY,),
    # SAM 0.12.4 and other branches
    "keyLogFmu": (NO_KEY,),
    "keyLogFrho": (NO_KEY,),
    "keyLogFbound_kappa": (NO_KEY,),
    "keyLogFbound_alpha": (NO_KEY,),
    "keyLogFbound_tau": (NO_KEY,),
    "keyLogFboundTAC_kappa": (NO_KEY,),
    "keyLogFboundTAC_alpha": (NO_KEY,),
    "keyLogFseason": (NO_KEY,),
    "seasonTimes": (0, 1),
    "isFishingSeason": (1,),
    "seasonFirstYear": ("-INF",),
    "seasonFixedEffect": (0,),
    "keyMatureObsVar": (NO_KEY, 0),
    "mortalityModelMeanStructure": (NO_KEY,),
    "keyMortalityCovariate": (NO_KEY,),
    "keyScaleMModel": (0,),
    "recruitmentAutocorrelation": (0,),
    "fecundityScaling": (1,),
    "recVarScaleDegree": (0,),
    "keyCompRisk": (NO_KEY,),
    "boundF": (NO_KEY,),
    "meanVarObsLink": (NO_KEY,),
    "meanVarFprocLink": (NO_KEY,),
}
"""Keys of what torchstock lacks, with the values at which they do nothing. NA counts as -1."""

RETIRED_CURVE = "hockeyStickCurve"
"""It only ever acted on the bent hyperbola."""

KNOWN = (*NAMES.values(), "minAge", "maxAge", "noScaledYears", "keyScaledYears", *SWITCHED_OFF, RETIRED_CURVE)
