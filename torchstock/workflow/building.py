"""From a path and the model options to a model."""

from __future__ import annotations

import difflib
import inspect
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from torchstock.data.accounting import listing
from torchstock.data.catches import read_abundances, read_catches_by_stock
from torchstock.data.cells import is_number
from torchstock.data.folder import Reading, read_as, top_of
from torchstock.data.layouts.finding import holds_tables, is_stock_file
from torchstock.data.manifest import Manifest
from torchstock.data.mixed import MIXING, read_mixed_stocks
from torchstock.data.provenance import SavedFit
from torchstock.data.r.choosing import candidates_in
from torchstock.data.r.serialised import is_r_file
from torchstock.data.r.spict import holds_spict_input
from torchstock.data.sam.config import SAMConfig, from_mapping, to_mapping
from torchstock.data.sam.reading import read_config
from torchstock.data.settings import Origin, read_toml
from torchstock.data.stock import Stock
from torchstock.errors import InputError, warn
from torchstock.families import CHOICES
from torchstock.fitting.loading import load
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.gadget.files.reading import main_file, read_with_manifest
from torchstock.models.biomass.spict import SPiCT
from torchstock.models.sam.model import SAM
from torchstock.models.settings import apply_settings
from torchstock.workflow.options import ModelOptions

_OF_STOCK_FILES = ("weights", "matrices", "survey", "catch_at_age", "fleets", "ages", "missing", "survey_time")
_OF_THE_READER = ("sd_factors", "effort")
"""The settings that say how to read a table of catches."""


@dataclass
class Built:
    """A model for each stock at a path, and an account of their input.

    Attributes:
        stocks: those that the models were built from, if they are age-structured.
    """

    models: list[Model]
    manifest: Manifest
    stocks: list[Stock] = field(default_factory=list)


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


def _survey_times(texts: Sequence[str]) -> dict[str, float]:
    times = {}
    for text in texts:
        name, _, time = text.rpartition("=")
        if not name or not is_number(time.strip()):
            raise InputError(f"--survey-time {text} needs a name and a fraction of the year, as in IBTS=0.125")
        times[name.strip()] = float(time.replace(",", "."))
    return times


def readings_of(options: ModelOptions, needs_surveys: bool) -> list[Reading]:
    """How to read each of the age-structured stocks that are asked for."""
    reading = Reading(
        weights=options.weights,
        matrices=options.matrices,
        needs_surveys=needs_surveys,
        fleets=options.fleets or None,
        ages=options.ages,
        missing=options.missing or (),
        survey_times=_survey_times(options.survey_time or ()),
        survey_files=options.survey or (),
        catch_file=options.catch_at_age,
    )
    return [replace(reading, stock=name) for name in dict.fromkeys(options.stock or ())] or [reading]


def _account_of(stocks: Sequence[Stock], folder: Path) -> Manifest:
    manifest = Manifest(folder)
    for stock in stocks:
        manifest.include(stock.manifest)
    return manifest


def _sam(kind: Any, path: Path, options: ModelOptions) -> Built:
    _refuse(options, "sam", "index")
    stocks = [read_as(path, reading) for reading in readings_of(options, needs_surveys=True)]
    built = Built([], _account_of(stocks, top_of(path)), stocks)
    for stock in stocks:
        model = kind(stock, _sam_config(stock, options, built.manifest), from_saved=options.from_saved)
        built.models.append(model)
        for note in model.notes():
            if "default" in note:
                built.manifest.assume(note)
    return built


def _sam_config(stock: Stock, options: ModelOptions, manifest: Manifest) -> SAMConfig | None:
    if options.config is None and not options.set:
        return None
    if options.config is None:
        config = stock.config
    else:
        config = read_config(options.config, stock)
        if stock.config_path is not None and stock.origin.saved_fit is None:
            manifest.withdraw(stock.config_path, "--config names another")
        manifest.use(options.config, "the configuration")
    if not options.set:
        return config
    if config.origin.path is None:
        warn(f"{manifest.folder}: no configuration was found, so all that --set leaves out takes SAM's default.")
    changed = [text.partition("=")[0].strip().rpartition(".")[2] for text in options.set]
    return from_mapping(_overridden(to_mapping(config), options), config.origin.without(changed))


def _arguments_of(kind: type[Model]) -> list[str]:
    """Those after the data."""
    return list(inspect.signature(kind).parameters)[1:]


def _keywords(
    kind: type[Model], options: ModelOptions, fixed: dict[str, Any], others: Sequence[str] = ()
) -> Callable[[Any], Model]:
    """Builds a model from its data. Its settings are its class's keyword arguments; `others` are the reader's."""
    given, origin = _settings(options)
    known = [name for name in _arguments_of(kind) if name not in fixed]
    origin.check_names(given, [*known, "parameters", *others])
    settings = {name: value for name, value in given.items() if name in known}
    parameters = given.get("parameters", {})

    def built(data: Any) -> Model:
        model = kind(data, **fixed, **settings)
        apply_settings(model.theta, parameters, origin)
        return model

    return built


def _with_config(manifest: Manifest, options: ModelOptions) -> Manifest:
    if options.config is not None:
        manifest.use(options.config, "the settings")
    elif not options.set:
        manifest.assume("The model's settings are its defaults.")
    return manifest


def _from_catches(kind: type[Model], path: Path, options: ModelOptions, **fixed: Any) -> Built:
    _refuse(options, options.model or kind.family, *_OF_STOCK_FILES, "from_saved")
    if is_r_file(path):
        return _from_spict_input(kind, path, options)
    model_of = _keywords(kind, options, fixed, _OF_THE_READER)
    reading = {name: value for name, value in _settings(options)[0].items() if name in _OF_THE_READER}
    stocks = {each.name: each for each in read_catches_by_stock(path, indices=options.index or None, **reading)}
    indices = dict.fromkeys(name for each in stocks.values() for name in each.indices)
    return _of_table(model_of, stocks, path, options, f"the catches, and as indices {listing(list(indices)) or 'none'}")


def _from_spict_input(kind: type[Model], path: Path, options: ModelOptions) -> Built:
    """The list's own settings hold, but for those that the options change."""
    if kind is not SPiCT:
        raise InputError(f"is an R file, which --model {options.model} cannot read; give a table of catches", path)
    if options.index:
        raise InputError("--index is not supported for SPiCT's input list, whose indices are all fitted; remove it")
    changes, origin = _settings(options)
    origin.check_names(changes, [*_arguments_of(kind), "parameters"])
    parameters = changes.pop("parameters", {})
    names: Sequence[str | None] = list(dict.fromkeys(options.stock)) if options.stock else [None]
    models: list[Model] = []
    for name in names:
        model = SPiCT.from_r(path, name, **changes)
        apply_settings(model.theta, parameters, origin)
        models.append(model)
    manifest = Manifest(path.parent)
    manifest.use(path, "SPiCT's input list, with its data and settings")
    if options.config is not None:
        manifest.use(options.config, "changes to those settings")
    return Built(models, manifest)


def _from_abundances(kind: type[Model], path: Path, options: ModelOptions) -> Built:
    _refuse(options, kind.family, *_OF_STOCK_FILES, "from_saved", "index")
    return _of_table(_keywords(kind, options, {}), read_abundances(path), path, options, "the abundances")


def _of_table(
    model_of: Callable[[Any], Model], stocks: dict[str, Any], path: Path, options: ModelOptions, purpose: str
) -> Built:
    """A model for each stock that is asked for."""
    for name in options.stock or ():
        if name not in stocks:
            close = difflib.get_close_matches(name, stocks, n=3) or list(stocks)[:3]
            raise InputError(f"has no stock {name!r}; it has, among others, {', '.join(close)}", path)
    manifest = Manifest(path.parent)
    manifest.use(path, purpose)
    models = [model_of(stocks[name]) for name in dict.fromkeys(options.stock or stocks)]
    return Built(models, _with_config(manifest, options))


def _from_folder(kind: type[Model], path: Path, options: ModelOptions, **fixed: Any) -> Built:
    _refuse(options, kind.family, "index", "from_saved")
    model_of = _keywords(kind, options, fixed)
    stocks = [read_as(path, reading) for reading in readings_of(options, needs_surveys=False)]
    manifest = _account_of(stocks, top_of(path))
    for stock in stocks:
        if stock.config_path is not None and stock.origin.saved_fit is None:
            manifest.withdraw(stock.config_path, "SAM's settings, of which only the ages of Fbar serve as a default")
    return Built([model_of(stock) for stock in stocks], _with_config(manifest, options), stocks)


def _gadget(kind: Any, path: Path, options: ModelOptions) -> Built:
    _refuse(options, "gadget", "stock", "index", "from_saved", *_OF_STOCK_FILES)
    definition, manifest = read_with_manifest(path, options.parameters)
    if options.config is not None:
        manifest.use(options.config, "the settings")
    return Built([_keywords(kind, options, {})(definition)], manifest)


def _mixed(kind: Any, path: Path, options: ModelOptions) -> Built:
    _refuse(options, "mixed", "stock", "index", "from_saved", *_OF_STOCK_FILES)
    stocks = read_mixed_stocks(path)
    manifest = _with_config(_account_of(stocks.areas, path), options)
    return Built([_keywords(kind, options, {})(stocks)], manifest)


def family_of(path: Path, options: ModelOptions) -> str:
    if options.model is not None:
        return options.model.casefold()
    if main_file(path) is not None and not is_r_file(path):
        return "gadget"
    if (path / MIXING).is_dir():
        return "mixed"
    if is_r_file(path) and holds_spict_input(path) and not candidates_in(path)[0]:
        return "spict"
    return "spict" if path.is_file() and not is_stock_file(path) else "sam"


_READERS: dict[str, Callable[..., Built]] = {
    "sam": _sam,
    "stock": _from_folder,
    "mixed": _mixed,
    "gadget": _gadget,
    "catches": _from_catches,
    "abundances": _from_abundances,
}
"""For each `families.Reader`, from a model's class, a path, the options and its variant's arguments to the models."""


def saved_fits(inputs: Sequence[Built]) -> list[SavedFit | None]:
    """For each member, what SAM itself had saved, if it was read from an R file."""
    found: list[SavedFit | None] = []
    for built in inputs:
        if built.stocks and isinstance(built.models[0], SAM):
            found += [stock.origin.saved_fit for stock in built.stocks]
        else:
            found += [None] * sum(map(len, built.models))
    return found


def saved_fit(path: Path, options: ModelOptions) -> Fit | None:
    """The fit at `path`, if that is a saved fit or the output folder of one."""
    is_output = (path / "fit.npz").is_file() and not holds_tables(path)
    if path.suffix != ".npz" and not is_output:
        return None
    for name, value in vars(options).items():
        if value and name != "fix":
            raise InputError(
                f"is a saved fit, which has its own model; remove --{name.replace('_', '-')} or give the data", path
            )
    return load(path)


def saved_manifest(path: Path) -> Manifest:
    manifest = Manifest(top_of(path))
    manifest.use(path if path.is_file() else path / "fit.npz", "a saved fit, with its data and settings")
    return manifest


def build(path: Path, options: ModelOptions) -> Built:
    family = family_of(path, options)
    if family != "gadget":
        _refuse(options, family, "parameters")
    if family not in CHOICES:
        raise InputError(f"--model {options.model} is not supported; choose from {', '.join(CHOICES)}")
    saved = saved_fit(path, options)
    if saved is None:
        chosen, arguments = CHOICES[family]
        built = _READERS[str(chosen.reader)](chosen.model_class(), path, options, **arguments)
    else:
        built = Built([batch.model for batch in saved.internal.batches], saved_manifest(path))
    for setting in options.fix or ():
        name, _, text = setting.partition("=")
        try:
            value = float(text)
        except ValueError:
            raise InputError(f"--fix {setting} needs a number, as in --fix 'logSdLogN[1]=-5'") from None
        for model in built.models:
            model.theta.fix(name.strip(), value)
    return built


def estimator(family: str, config: Path | None) -> Callable[[Any], Model]:
    """From a stock's data to a model of this family, for the closed loop."""
    chosen, arguments = CHOICES.get(family.casefold(), (None, {}))
    if chosen is None or chosen.reader in ("mixed", "gadget"):
        raise InputError(f"--estimation {family} is not supported; choose perfect, or a model of one stock")
    if chosen.reader == "sam":
        return partial(chosen.model_class(), config=config)
    return _keywords(chosen.model_class(), ModelOptions(config=config), dict(arguments))
