"""From a path and the model options to a model."""

from __future__ import annotations

import difflib
import inspect
import tomllib
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

from torchstock.cli.options import ModelOptions
from torchstock.data.catches import read_abundances, read_catches_by_stock
from torchstock.data.folder import read_fleets, read_stock
from torchstock.data.gadget.reading import main_file, read_gadget
from torchstock.data.index_file import is_index_file
from torchstock.data.mixed import MIXING, read_mixed_stocks
from torchstock.data.sam.cfg_file import read_cfg
from torchstock.data.sam.config import from_mapping, to_mapping
from torchstock.data.settings import Origin, read_toml
from torchstock.data.stock import Stock
from torchstock.errors import InputError
from torchstock.fitting.protocol import Model
from torchstock.fitting.result import Fit
from torchstock.models import load
from torchstock.models.biomass.kalman import KalmanSchaefer
from torchstock.models.biomass.prawn import Prawn
from torchstock.models.biomass.production import Production
from torchstock.models.biomass.spict import SPiCT
from torchstock.models.biomass.theta_logistic import ThetaLogistic
from torchstock.models.cohort.adapt import ADAPT
from torchstock.models.cohort.production import AgeProduction
from torchstock.models.cohort.sde import CohortSDE
from torchstock.models.cohort.separable import Separable
from torchstock.models.cohort.vpa import VPA, EffortVPA
from torchstock.models.cohort.xsa import XSA
from torchstock.models.gadget.model import Gadget
from torchstock.models.mixed.model import MixedStock
from torchstock.models.sam.model import SAM
from torchstock.models.settings import apply_settings


def _refuse(options: ModelOptions, family: str, *names: str) -> None:
    for name in names:
        if getattr(options, name):
            raise InputError(f"--{name.replace('_', '-')} is not supported by the model {family}; remove it")


def _settings(options: ModelOptions) -> tuple[dict[str, Any], Origin]:
    """The TOML file's settings, overridden by --set."""
    settings, origin = read_toml(options.config) if options.config else ({}, Origin())
    return _overridden(settings, options), origin


def _overridden(settings: dict[str, Any], options: ModelOptions) -> dict[str, Any]:
    for text in options.set or ():
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--set {text} needs a value, as in --set estimator=state-space")
        try:
            parsed = tomllib.loads(f"value = {value}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            parsed = value.strip()
        *tables, last = key.strip().split(".")
        table = settings
        for name in tables:
            table[name] = dict(table[name]) if isinstance(table.get(name), dict) else {}
            table = table[name]
        if last == "error_structure":
            for name in ("supplied_sd", "supplied_correlation", "correlation", "correlation_steps"):
                table.pop(name, None)
        table[last] = parsed
    return settings


def _stock(path: Path, options: ModelOptions, surveys: bool = True) -> tuple[Stock, Stock]:
    """The folder's own stock, and the same with the fleets of --survey and --catch-at-age."""
    own = read_stock(path, weights=options.weights, matrices=options.matrices, surveys=surveys and not options.survey)
    fleets = [fleet for file in options.survey or () for fleet in read_fleets(file)]
    if options.catch_at_age is not None:
        if sum(fleet.kind == "catch" for fleet in own.fleets) > 1:
            raise InputError("has several catch fleets; put the new numbers in place of one's cn file instead", path)
        fleets += read_fleets(options.catch_at_age, own.fleets[0])
    return own, reduce(Stock.with_fleet, fleets, replace(own, config_path=None))


def _sam(path: Path, options: ModelOptions) -> list[Model]:
    _refuse(options, "sam", "stock")
    own, stock = _stock(path, options)
    file = options.config or own.config_path
    if file is None or file.suffix.casefold() == ".toml":
        return [SAM(stock, from_mapping(*_settings(replace(options, config=file))))]
    config = read_cfg(file, own)
    if stock.fleets == own.fleets and not options.set:
        return [SAM(stock, config)]
    # A model.cfg describes the folder's own fleets. One that was replaced keeps only what still applies.
    settings = to_mapping(config)
    for before, after in zip(own.fleets, stock.fleets, strict=False):
        if before is not after:
            kept = settings["fleets"].pop(before.name, {}) if before.ages == after.ages else {}
            settings["fleets"].pop(before.name, None)
            settings["fleets"][after.name] = kept | ({"plus_group": True} if after.plus_group else {})
    return [SAM(stock, from_mapping(_overridden(settings, options), Origin(file)))]


def _keywords(kind: type[Model], options: ModelOptions, fixed: dict[str, Any]) -> Callable[[Any], Model]:
    """Builds a model from its data. Its settings are its class's keyword arguments."""
    settings, origin = _settings(options)
    known = [name for name in list(inspect.signature(kind).parameters)[1:] if name not in fixed]
    origin.check_names(settings, [*known, "parameters"])
    parameters = settings.pop("parameters", {})

    def built(data: Any) -> Model:
        model = kind(data, **fixed, **settings)
        apply_settings(model.theta, parameters, origin)
        return model

    return built


def _from_table(kind: type[Model], path: Path, options: ModelOptions, **fixed: Any) -> list[Model]:
    """A model for each stock of a table."""
    _refuse(options, options.model or kind.family, "weights", "matrices", "survey", "catch_at_age")
    built = _keywords(kind, options, fixed)
    stocks: dict[str, Any] = (
        read_abundances(path) if kind is ThetaLogistic else {x.name: x for x in read_catches_by_stock(path)}
    )
    for name in (name for name in options.stock or () if name not in stocks):
        close = difflib.get_close_matches(name, stocks, n=3) or list(stocks)[:3]
        raise InputError(f"has no stock {name!r}; it has, among others, {', '.join(close)}", path)
    return [built(stocks[name]) for name in dict.fromkeys(options.stock or stocks)]


def _from_folder(kind: type[Model], path: Path, options: ModelOptions, **fixed: Any) -> list[Model]:
    _refuse(options, kind.family, "stock")
    own, stock = _stock(path, options, surveys=False)
    return [
        _keywords(kind, options, fixed)(
            replace(stock, config_path=own.config_path if stock.fleets == own.fleets else None)
        )
    ]


def _gadget(path: Path, options: ModelOptions) -> list[Model]:
    _refuse(options, "gadget", "stock", "weights", "matrices", "survey", "catch_at_age")
    return [_keywords(Gadget, options, {})(read_gadget(path, options.parameters))]


def family_of(path: Path, options: ModelOptions) -> str:
    if options.model is not None:
        return options.model.casefold()
    if main_file(path) is not None:
        return "gadget"
    return "mixed" if (path / MIXING).is_dir() else "spict" if path.is_file() and not is_index_file(path) else "sam"


def _mixed(path: Path, options: ModelOptions) -> list[Model]:
    _refuse(options, "mixed", "stock", "weights", "matrices", "survey", "catch_at_age")
    return [_keywords(MixedStock, options, {})(read_mixed_stocks(path))]


BUILDERS: dict[str, Callable[[Path, ModelOptions], list[Model]]] = {
    "sam": _sam,
    **{x.family: partial(_from_folder, x) for x in (XSA, VPA, EffortVPA, ADAPT, Separable, AgeProduction, CohortSDE)},
    "seasonal-xsa": partial(_from_folder, XSA, seasonal=True),
    "mixed": _mixed,
    "gadget": _gadget,
    "spict": partial(_from_table, SPiCT),
    **{curve: partial(_from_table, Production, curve=curve) for curve in ("schaefer", "fox", "pella-tomlinson")},
    "prawn": partial(_from_table, Prawn),
    "kalman-schaefer": partial(_from_table, KalmanSchaefer),
    "theta-logistic": partial(_from_table, ThetaLogistic),
}


def saved_fit(path: Path, options: ModelOptions) -> Fit | None:
    """The fit at `path`, if that is a saved fit or the output folder of one."""
    is_output = (path / "fit.npz").is_file() and not any(each.suffix.casefold() == ".dat" for each in path.iterdir())
    if path.suffix != ".npz" and not is_output:
        return None
    for name, value in vars(options).items():
        if value and name != "fix":
            raise InputError(
                f"is a saved fit, which has its own model; remove --{name.replace('_', '-')} or give the data", path
            )
    return load(path)


def build(path: Path, options: ModelOptions) -> list[Model]:
    """A model for each stock at `path`."""
    family = family_of(path, options)
    if family != "gadget":
        _refuse(options, family, "parameters")
    if family not in BUILDERS:
        raise InputError(f"--model {options.model} is not supported; choose from {', '.join(BUILDERS)}")
    saved = saved_fit(path, options)
    models = BUILDERS[family](path, options) if saved is None else [batch.model for batch in saved._batches]
    for setting in options.fix or ():
        name, _, text = setting.partition("=")
        try:
            value = float(text)
        except ValueError:
            raise InputError(f"--fix {setting} needs a number, as in --fix 'logSdLogN[1]=-5'") from None
        for model in models:
            model.theta.fix(name.strip(), value)
    return models


def estimator(family: str, config: Path | None) -> Callable[[Any], Model]:
    """From a stock's data to a model of this family, for the closed loop."""
    options, builder = ModelOptions(config=config), BUILDERS.get(family.casefold())
    if family.casefold() == "sam":
        return partial(SAM, config=config)
    if not isinstance(builder, partial):
        raise InputError(f"--estimation {family} is not supported; choose perfect, or a model of one stock")
    return _keywords(builder.args[0], options, builder.keywords)
