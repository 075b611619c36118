"""From the command line's options to the warehouse of each of a Gadget model's components."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from torchstock.data.datras.reading import read_datras
from torchstock.data.datras.survey import Survey
from torchstock.data.manifest import Manifest
from torchstock.errors import InputError
from torchstock.gadget.warehouse.samples import Warehouse


def _components_by_path(texts: Sequence[str] | None, option: str) -> dict[Path, list[str]]:
    """A path that is given twice is one warehouse, so that its hauls are drawn once."""
    found: dict[Path, list[str]] = {}
    for text in texts or ():
        names, _, path = text.partition("=")
        if not all(map(str.strip, names.split(","))) or not path:
            raise InputError(f"{option} {text} needs components and a path, as in {option} ldist,aldist=FILE")
        known = next((each for each in found if each.resolve() == Path(path).resolve()), Path(path))
        found.setdefault(known, []).extend(name.strip() for name in names.split(","))
    return found


def _survey(path: Path, species: str | None, quarter: int | None) -> Survey:
    if species is None:
        raise InputError("--survey needs --species; add it")
    survey = read_datras(path, species)
    if quarter is not None:
        return survey.subset(Quarter=quarter)
    if survey.hauls["Quarter"].nunique() > 1:
        raise InputError("has hauls of several quarters, which are different surveys; choose one with --quarter", path)
    return survey


def sources_of(
    manifest: Manifest,
    samples: Sequence[str] | None,
    survey: Sequence[str] | None,
    species: str | None,
    quarter: int | None,
    subdivisions: Path | None,
    by: str,
    stratified: bool | None,
) -> dict[str, Warehouse]:
    """By component. The files are added to the manifest."""
    tables = _components_by_path(samples, "--samples")
    surveys = _components_by_path(survey, "--survey")
    if not tables and not surveys:
        raise InputError("no samples are given; add --samples or --survey, as in --samples ldist,aldist=samples.csv")
    if not surveys and (species is not None or quarter is not None or by != "StatRec"):
        raise InputError("--species, --quarter and --by are for a --survey; remove them")
    if subdivisions is not None:
        manifest.use(subdivisions, "the subdivisions")
    sources: dict[str, Warehouse] = {}
    for path, names in [*tables.items(), *surveys.items()]:
        source = _survey(path, species, quarter) if path in surveys else path
        warehouse = Warehouse(source, subdivisions, by=by, stratified=stratified)
        manifest.use(path, f"the samples of {', '.join(names)}")
        for name in names:
            if name.casefold() in sources:
                raise InputError(f"{name} is given samples twice; keep one")
            sources[name.casefold()] = warehouse
    return sources
