"""An age-structured stock from wherever its owners keep it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from torchstock.data import lowestoft, selection, supplied
from torchstock.data.axes import same_name
from torchstock.data.layouts import assembling, finding
from torchstock.data.layouts.age_table import WORKBOOKS, sheets_of
from torchstock.data.layouts.assembling import Parts
from torchstock.data.layouts.inventory import Inventory, Source
from torchstock.data.layouts.named_files import read_any_table
from torchstock.data.layouts.survey_times import Times, plain_survey
from torchstock.data.manifest import Manifest
from torchstock.data.provenance import Provenance, SavedFit
from torchstock.data.r import choosing, flr, sam_fit
from torchstock.data.r.serialised import is_r_file
from torchstock.data.sam.config import SAMConfig
from torchstock.data.stock import BIOLOGY, Fleet, Stock, in_order, outline_of
from torchstock.errors import InputError
from torchstock.files import PathLike


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The arguments of `read_stock`, and these.

    Attributes:
        survey_files: whose fleets replace their namesakes, or else join the stock's.
        catch_file: new numbers for the only catch fleet.
        biology_of: a stock whose biology serves in place of the folder's.
    """

    weights: PathLike | None = None
    matrices: PathLike | None = None
    needs_surveys: bool = True
    stock: str | None = None
    fleets: Sequence[str | int] | None = None
    ages: Sequence[int] | str | None = None
    missing: Sequence[str | float] = ()
    survey_times: Times = field(default_factory=dict)
    survey_files: Sequence[Path] = ()
    catch_file: Path | None = None
    biology_of: Stock | None = None


@dataclass
class Found:
    """Tables that are still to be read; or, of a saved fit, an empty inventory and the stock's parts."""

    inventory: Inventory
    parts: Parts | None = None
    saved_fit: SavedFit | None = None
    own_settings: SAMConfig = field(default_factory=SAMConfig)


def read_stock(
    path: PathLike,
    *,
    weights: PathLike | None = None,
    matrices: PathLike | None = None,
    surveys: bool = True,
    stock: str | None = None,
    fleets: Sequence[str | int] | None = None,
    ages: Sequence[int] | str | None = None,
    missing: Sequence[str | float] = (),
    survey_times: Times | None = None,
) -> Stock:
    """Read an assessment's folder, a Lowestoft index file, a long table, a workbook or an R file.

    Print the stock's `manifest` to see which file served for what.

    Args:
        weights, matrices: files to use in place of the folder's own weights.csv and matrices.csv.
        surveys: whether there must be a survey.
        stock: which to take, of several objects in an R file or several prefixes in a folder.
        fleets: the surveys to keep, by name or by number from 1. "IBTS:1-4" keeps some of one's ages.
        ages: the first age, and the last, into which all older ones are summed.
        missing: values, as in 999 or "IBTS=999", and cells, as in "IBTS:2004" or "catch:1978-1979:0-2".
        survey_times: for each survey that is a plain table, its time as a fraction of the year.
    """
    reading = Reading(
        weights=weights,
        matrices=matrices,
        needs_surveys=surveys,
        stock=stock,
        fleets=fleets,
        ages=ages,
        missing=missing,
        survey_times=survey_times or {},
    )
    return read_as(Path(path), reading)


def top_of(path: Path) -> Path:
    return path.parent if path.is_file() else path


def find(path: Path, stock: str | None) -> Found:
    manifest = Manifest(top_of(path))
    if is_r_file(path):
        return _in_r_files([path], manifest, stock, path.stem)
    if path.is_file():
        if stock is not None:
            raise InputError("holds one stock, so there is none to choose; remove --stock", path)
        return Found(finding.file_inventory(path, manifest))
    inventory = finding.folder_inventory(path, manifest, stock)
    if not inventory.has_catches() and (r_files := finding.r_files(path)):
        return _in_r_files(r_files, Manifest(path), stock, inventory.name)
    return Found(inventory)


def _in_r_files(paths: Sequence[Path], manifest: Manifest, stock: str | None, name: str) -> Found:
    chosen, indices = choosing.choose(paths, stock, manifest)
    name = name if stock is None else stock
    inventory = Inventory(name, chosen.path.parent, manifest)
    with choosing.explained(chosen):
        if chosen.kind == choosing.SAM_FIT:
            parts, saved = sam_fit.read_saved_fit(chosen.item, chosen.path, manifest)
            manifest.use(chosen.path, f"the data of the SAM fit {chosen.name}")
            return Found(inventory, parts, saved)
        own_settings = flr.add_stock(inventory, chosen, indices)
    return Found(inventory, own_settings=own_settings)


def read_as(path: Path, reading: Reading) -> Stock:
    found = find(path, reading.stock)
    inventory = found.inventory
    manifest = inventory.manifest
    parts = found.parts or _parts_of(inventory, reading)
    if found.parts and reading.survey_times and not reading.survey_files:
        raise InputError("is a saved fit, whose surveys have their times; remove --survey-time", path)
    parts.fleets = _with_supplied(in_order(parts.fleets), inventory, reading)
    as_read = outline_of(parts.fleets, parts.tags is not None)
    parts = _as_chosen(parts, reading, inventory)

    top = top_of(path)
    if found.saved_fit is None:
        configs = finding.find_configs(top, inventory.folder, inventory.prefix, manifest)
    else:
        configs = [found.saved_fit.path]
    config_path = configs[0] if len(configs) == 1 else None
    if config_path is not None:
        manifest.use(config_path, "the configuration")
    if config_path is not None and config_path.suffix.casefold() == ".cfg" and inventory.is_order_incidental:
        _remark_on_order(parts.fleets, manifest)
    finding.list_the_rest(top, inventory.folder, manifest)
    origin = Provenance(
        manifest=manifest,
        as_read=None if as_read == outline_of(parts.fleets, parts.tags is not None) else as_read,
        whole_biology=parts.biology,
        rival_configs=configs if len(configs) > 1 else (),
        own_settings=found.own_settings,
        saved_fit=found.saved_fit,
    )
    return Stock(
        inventory.name,
        parts.fleets,
        **parts.biology,
        config_path=config_path,
        landings=parts.landings,
        tags=parts.tags,
        periods=parts.periods,
        origin=origin,
    )


def _remark_on_order(fleets: Sequence[Fleet], manifest: Manifest) -> None:
    """A model.cfg knows its surveys by position, and only their ages would betray a swap."""
    surveys = [fleet for fleet in fleets if fleet.kind in ("survey", "aggregate")]
    are_alike = len({tuple(fleet.ages) for fleet in surveys}) < len(surveys)
    if len(surveys) > 1:
        names = ", ".join(fleet.name for fleet in surveys)
        manifest.assume(f"The configuration's rows are taken to be for the surveys in the order {names}.", are_alike)


def _parts_of(inventory: Inventory, reading: Reading) -> Parts:
    parts = assembling.catch_parts(inventory)
    if reading.biology_of is None:
        parts.biology = assembling.biology_of(inventory)
    else:
        parts.biology = {name: getattr(reading.biology_of, name) for name in BIOLOGY}
    added = [file.stem for file in reading.survey_files]
    times = {name: time for name, time in reading.survey_times.items() if not any(same_name(name, x) for x in added)}
    surveys = assembling.surveys_of(inventory, times, reading.needs_surveys and not reading.survey_files)
    last_year = min(table.index[-1] for table in parts.biology.values())
    parts.fleets += assembling.within_the_biology(surveys, last_year, inventory)
    return parts


def _with_supplied(fleets: list[Fleet], inventory: Inventory, reading: Reading) -> list[Fleet]:
    if weights := reading.weights or inventory.extras.get("weights.csv"):
        inventory.manifest.use(Path(weights), "the weights of the observations")
        fleets = supplied.with_weights(fleets, Path(weights))
    if matrices := reading.matrices or inventory.extras.get("matrices.csv"):
        inventory.manifest.use(Path(matrices), "the covariances of the observations")
        fleets = supplied.with_matrices(fleets, Path(matrices))
    return fleets


def _as_chosen(parts: Parts, reading: Reading, inventory: Inventory) -> Parts:
    manifest = inventory.manifest
    fleets = parts.fleets
    for file in reading.survey_files:
        if _is_plain_table(file):
            fleets = _joined(fleets, [_plain_survey(file, fleets, reading.survey_times, manifest)], manifest)
        else:
            fleets = _joined(fleets, _fleets_in(file, None, manifest), manifest)
    if reading.catch_file is not None:
        if sum(fleet.kind == "catch" for fleet in fleets) > 1:
            problem = "has several catch fleets; put the new numbers in place of one's cn file instead"
            raise InputError(problem, manifest.folder)
        fleets = _joined(fleets, _fleets_in(reading.catch_file, fleets[0], manifest), manifest)
    if reading.missing or reading.missing == 0:
        fleets = selection.with_missing(fleets, reading.missing, manifest)
    if reading.fleets is not None:
        fleets = selection.with_surveys(fleets, reading.fleets, manifest)
    parts = replace(parts, fleets=fleets)
    return parts if reading.ages is None else selection.with_ages(parts, reading.ages, manifest)


def _is_plain_table(file: Path) -> bool:
    return file.suffix.casefold() in (".csv", ".tsv", *WORKBOOKS) and bool(sheets_of(file))


def _has_supplied(fleet: Fleet) -> bool:
    return fleet.weights is not None or fleet.variances is not None or bool(fleet.covariances)


def _plain_survey(file: Path, fleets: Sequence[Fleet], times: Times, manifest: Manifest) -> Fleet:
    """A table of year by age is named after its file. Its time is as given, or else that of its namesake."""
    known: dict[str, Any] = {fleet.name: fleet.time for fleet in fleets} | dict(times)
    name = next((name for name in reversed(known) if same_name(name, file.stem)), None)
    if name is None:
        raise InputError(f"needs its time of year; give that, as in --survey-time {file.stem}=0.125", file)
    return plain_survey(name, Source(file, partial(read_any_table, file, manifest)), known[name], manifest)


def _joined(fleets: Sequence[Fleet], newcomers: Sequence[Fleet], manifest: Manifest) -> list[Fleet]:
    result = list(fleets)
    for new in newcomers:
        place = next((place for place, old in enumerate(result) if same_name(old.name, new.name)), None)
        if place is None:
            result.append(new)
        else:
            manifest.assume(f"The stock's own {result[place].name} is replaced by the one that was given.")
            if _has_supplied(result[place]) and not _has_supplied(new):
                manifest.assume(
                    f"The weights or matrices of {new.name} go with its old values, and are not used.", True
                )
            result[place] = new
    return result


def read_fleets(path: PathLike, catch: Fleet | None = None) -> list[Fleet]:
    """The fleets of a survey file, or new numbers for a `catch` fleet, with any matrices.csv that lies beside it.

    `path` is the file, or the folder that holds it as survey.dat or cn.dat.
    """
    return _fleets_in(Path(path), catch, Manifest())


def _fleets_in(file: Path, catch: Fleet | None, manifest: Manifest) -> list[Fleet]:
    if file.is_dir():
        file /= "cn.dat" if catch else "survey.dat"
    if catch is not None:
        numbers = read_any_table(file, manifest)
        fleets = [replace(catch, values=numbers, weights=None, variances=None, covariances={})]
    else:
        fleets = flr.read_indices(file) if is_r_file(file) else lowestoft.read_surveys(file)
    manifest.use(file, "the catch numbers" if catch else f"the survey(s) {', '.join(x.name for x in fleets)}")
    for matrices in finding.files_in(file.parent):
        if matrices.name.casefold() == "matrices.csv":
            manifest.use(matrices, "the covariances of the observations")
            return supplied.with_matrices(fleets, matrices)
    return fleets
