"""SAM's configuration, with fleets by name and ages as ages. What is left out takes its default."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

from torchstock.data.axes import same_name
from torchstock.data.settings import Origin, read_toml, toml_text
from torchstock.files import PathLike, write_text

Groups = Sequence[int | str] | Mapping[Any, int | str]
"""Which ages share a parameter. Either a list of ages and ranges, one parameter each: `[1, 2, "3-6"]`; or a mapping
from them to labels, where equal labels share a parameter across fleets too and "none" means no parameter."""

FCorrelation = Literal["independent", "compound-symmetric", "ar1", "separable", "parallel"]
Correlation = Literal["independent", "ar", "unstructured"]
SuppliedSd = Literal["scale", "exact", "add", "ignore"]
IndexOf = Literal["ssb", "catch", "fishable-biomass", "tsb", "numbers", "fbar", "total-catch", "total-landings"]
Likelihood = Literal["lognormal", "logistic-normal"]
Centre = Literal["median", "mean", "mode"]
BiologyModel = Literal["smooth", "smooth-plus-group"]

MODELLED_TABLES = ("stock_weight", "catch_weight", "maturity", "natural_mortality")
"""Those that may be noisy observations of a latent field, in SAM's order."""
KEYED = ("f_states", "f_sd", "catchability", "sd", "correlation_steps", "catchability_power", "sd_link")
TOTALS = ("total-catch", "total-landings")
"""Aggregate indices that have neither a catchability nor an sd of their own."""
_ABBREVIATIONS = {"id": "independent", "us": "unstructured", "ln": "lognormal", "aln": "logistic-normal"}
RECRUITMENT_CODES = {
    0: "random-walk",
    1: "ricker",
    2: "beverton-holt",
    3: "constant",
    61: "hockey-stick",
    62: "ar1",
    63: "bent-hyperbola",
    64: "power",
    65: "convex-power",
    66: "shepherd",
    67: "hassell",
    68: "saila-lorda",
    69: "sigmoidal-beverton-holt",
}
"""By SAM's stockRecruitmentModelCode."""


@dataclass(frozen=True, kw_only=True)
class FleetConfig:
    """One fleet's settings. docs/sam.md gives each one's default and its name in model.cfg.

    Attributes:
        sd: ages that share an observation standard deviation.
        correlation: of the observation errors between ages.
        correlation_steps: for "ar", the ages whose distance to the next age is shared.
        supplied_sd: with a supplied sd w and the estimated s, the sd is s w ("scale"), w ("exact"),
            √(s² + w²) ("add") or s ("ignore").
        supplied_correlation: whether a supplied matrix replaces `correlation` in its year.
        error_structure: equation 11 to 16 of Berg's Paper IV; shorthand for the two settings above.
        plus_group: whether the oldest age stands for all older ones. The first catch fleet's is the stock's.
        catchability: a survey's ages that share a catchability.
        index_of: what an aggregate index is proportional to.
        f_states, f_sd, f_correlation: a catch fleet's ages that share an F, those that share the sd of its yearly
            steps, and the correlation of these steps.
        catchability_power: a survey's ages that share a power on the numbers; by default there is none.
        extra_sd: from a year or range of years to the ages that share a factor on the sd.
        sd_link: ages that share the power by which the variance follows the prediction.
        likelihood: "logistic-normal" has the proportions at age and the total, in place of the numbers.
        heavy_tails: the share of errors that are Student's t with 3 degrees of freedom.
        catch_weight_mean, catch_weight_sd: under a `catch_weight_model`, a catch fleet's ages that share the mean of
            the field, and those that share the sd of the table about it.
    """

    sd: Groups | None = None
    correlation: Correlation | None = None
    correlation_steps: Groups | None = None
    supplied_sd: SuppliedSd | None = None
    supplied_correlation: bool | None = None
    error_structure: Literal[11, 12, 13, 14, 15, 16] | None = None
    plus_group: bool | None = None
    catchability: Groups | None = None
    index_of: IndexOf | None = None
    f_states: Groups | None = None
    f_sd: Groups | None = None
    f_correlation: FCorrelation | None = None
    catchability_power: Groups | None = None
    extra_sd: Mapping[Any, Groups] | None = None
    sd_link: Groups | None = None
    likelihood: Likelihood | None = None
    heavy_tails: float | None = None
    catch_weight_mean: Groups | None = None
    catch_weight_sd: Groups | None = None


@dataclass(frozen=True, kw_only=True)
class SAMConfig:
    """The settings of a SAM model.

    Attributes:
        fleets: by name.
        fbar: the first and last age averaged in Fbar.
        process_sd: ages that share the sd of recruitment or survival.
        recruitment_breaks: for "constant", the last year of every period but the final one.
        catch_scaling: from a year or range of years to the ages that share a factor on the reported catch.
        f_heavy_tails, n_heavy_tails: as a fleet's `heavy_tails`, for the steps of F and of N; the latter also by age.
        process_centre: what the expected N is of its distribution, for the recruits and for the older ages.
        initial_state: whether the first year has the process's densities, about parameters, or a flat one.
        parameters: from a parameter's name to any of `start`, `fix`, `lower`, `upper`, `prior` ([mean, sd]) and
            `tie` (another parameter's name).
        stock_weight_model, catch_weight_model, maturity_model, natural_mortality_model: "smooth" takes the table as
            noisy observations of a field that is smooth along ages and cohorts; "smooth-plus-group" gives the oldest
            age a smoothness of its own.
        stock_weight_mean, maturity_mean, natural_mortality_mean: ages that share the mean of that field.
        stock_weight_sd, natural_mortality_sd: ages that share the sd of the table about it.
    """

    fleets: Mapping[str, FleetConfig] = field(default_factory=dict)
    fbar: Sequence[int] | None = None
    process_sd: Groups | None = None
    recruitment: str = "random-walk"
    recruitment_breaks: Sequence[int] = ()
    catch_scaling: Mapping[Any, Groups] = field(default_factory=dict)
    f_heavy_tails: float | None = None
    n_heavy_tails: float | Sequence[float] | None = None
    process_centre: Sequence[Centre] | None = None
    initial_state: bool | None = None
    parameters: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    stock_weight_model: BiologyModel | None = None
    stock_weight_mean: Groups | None = None
    stock_weight_sd: Groups | None = None
    catch_weight_model: BiologyModel | None = None
    maturity_model: BiologyModel | None = None
    maturity_mean: Groups | None = None
    natural_mortality_model: BiologyModel | None = None
    natural_mortality_mean: Groups | None = None
    natural_mortality_sd: Groups | None = None
    origin: Origin = field(default_factory=Origin, compare=False, repr=False)

    @classmethod
    def read(cls, path: PathLike) -> SAMConfig:
        """From a TOML file. SAM's model.cfg names no fleets, so take that from `stock.config`."""
        return from_mapping(*read_toml(path))

    def changed(self, fleet: str | None = None, **settings: Any) -> SAMConfig:
        """A copy with these settings, and the rest kept. With `fleet`, they are that fleet's."""
        if fleet is None:
            Origin().check_names(settings, _settings(SAMConfig))
            return replace(self, **settings, origin=self.origin.without(settings))
        Origin().check_names(settings, _settings(FleetConfig), fleet)
        name = next((name for name in self.fleets if same_name(name, fleet)), fleet)
        own = self.fleets.get(name, FleetConfig())
        if "correlation" in settings and settings["correlation"] != "ar":
            # Only "ar" has steps, and any that were left behind would be refused.
            own = replace(own, correlation_steps=None)
        fleets = {**self.fleets, name: replace(own, **settings)}
        return replace(self, fleets=fleets, origin=self.origin.without(settings))

    def write(self, path: PathLike) -> None:
        """As a TOML file."""
        write_text(path, toml_text(to_mapping(self)))


def _settings(kind: type) -> list[str]:
    return [each.name for each in fields(kind) if each.name != "origin"]


def from_mapping(settings: Mapping[str, Any], origin: Origin) -> SAMConfig:
    """From plain dictionaries, as a TOML file gives them."""
    origin.check_names(settings, _settings(SAMConfig))
    fleets = settings.get("fleets", {})
    if not isinstance(fleets, Mapping) or not all(isinstance(each, Mapping) for each in fleets.values()):
        raise origin.error("fleets", "must have a table for each fleet, as in [fleets.catch]")
    for name, each in fleets.items():
        origin.check_names(each, _settings(FleetConfig), name)
    built = {name: FleetConfig(**_in_our_words(each)) for name, each in fleets.items()}
    arguments = _in_our_words(settings)
    arguments["fleets"] = built
    return SAMConfig(**arguments, origin=origin)


def _in_our_words(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Choices in any letter case, and as SAM abbreviates them."""
    spelt = dict(settings)
    for name, value in settings.items():
        if isinstance(value, str):
            spelt[name] = _ABBREVIATIONS.get(value.casefold(), value.casefold())
    return spelt


def to_mapping(item: Any) -> Any:
    """A configuration as plain dictionaries and lists, without what is unset."""
    if isinstance(item, SAMConfig | FleetConfig):
        found = {name: to_mapping(getattr(item, name)) for name in _settings(type(item))}
        return {name: value for name, value in found.items() if value not in (None, [], {})}
    if isinstance(item, Mapping):
        return {str(key): to_mapping(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [to_mapping(value) for value in item]
    return item.tolist() if hasattr(item, "tolist") else item
