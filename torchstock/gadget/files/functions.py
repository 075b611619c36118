"""The functions that Gadget's files can name, and how many parameters each takes."""

SUITABILITY = {
    "constant": 1,
    **dict.fromkeys(("straightline", "straightlineunbounded"), 2),
    **dict.fromkeys(("exponentiall50", "newexponentiall50", "expsuitfuncl50", "newinverse"), 2),
    "exponential": 4,
    "richards": 5,
    "andersen": 5,
    "andersenfleet": 6,
    "gamma": 3,
}
GROWTH = {"lengthvbsimple": 4, "lengthvb": 2, "lengthpower": 2, "weightvb": 15, "weightjones": 14}
GROWTH_BY_WEIGHT = ("weightvb", "weightjones")
"""Those with wgrowthparameters and lgrowthparameters. The others have growthparameters."""
GROWTH_WITH_TABLE = ("lengthvb", "lengthpower")
"""Those that take the weights from a weightgrowthfile."""
MATURATION = {"continuous": 4, "constant": 4, "newconstant": 4, "fixedlength": 0}
SPAWNING = {"constant": 1, "straightline": 2, "exponential": 2}
RECRUITMENT = {"simplessb": 1, "ricker": 2, "bevertonholt": 2, "hockeystick": 2}
FLEETS = ("totalfleet", "numberfleet", "linearfleet", "effortfleet")
MULTIVARIATE = ("mvn", "mvlogistic")
NEVER_YEARLY = ("multinomial", *MULTIVARIATE)
SURVEY_FITS = ("linearfit", "powerfit")
SCORES = {
    "catchdistribution": ("sumofsquares", "stratified", "multinomial", "pearson", "gamma", "log", *MULTIVARIATE),
    "surveydistribution": ("multinomial", "pearson", "gamma", "log"),
    "stockdistribution": ("sumofsquares", "multinomial"),
    "catchstatistics": (
        "lengthgivenstddev",
        "weightgivenstddev",
        "lengthcalcstddev",
        "lengthnostddev",
        "weightnostddev",
    ),
    "catchinkilos": ("sumofsquares",),
    "surveyindices": tuple(
        f"{fixed}{scale}linearfit"
        for fixed in ("", "fixedslope", "fixedintercept", "fixed")
        for scale in ("", "log", "weight", "logweight")
    ),
}
OLDER_NAMES = {
    "catchintons": "catchinkilos",  # the unit was kg under either name
    "lengthcalcvar": "lengthcalcstddev",
    "lengthgivenvar": "lengthgivenstddev",  # and the column was always an sd
    "weightgivenvar": "weightgivenstddev",
    "lengthnovar": "lengthnostddev",
    "weightnovar": "weightnostddev",
    "length": "lengths",
    "age": "ages",
    "fleet": "fleets",
    "cpue": "effort",
    "constsuitfunc": "constant",
    "expsuitfunca": "exponential",
    "andersensuitfunc": "andersen",
}
"""Of types and functions, which Gadget still reads, each with its present name."""


def fixed_in_fit(fit_type: str) -> list[str]:
    """Which of the "slope" and the "intercept" an index's fit type takes as given."""
    if fit_type.startswith("fixedslope"):
        return ["slope"]
    if fit_type.startswith("fixedintercept"):
        return ["intercept"]
    return ["slope", "intercept"] if fit_type.startswith("fixed") else []
