"""Options that mean the same in every command, and a way to share them without repeating them."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchstock.errors import InputError

_MODELS = (
    "For a folder: sam (the default), xsa, seasonal-xsa, vpa, effort-vpa, adapt, separable, aspm, cohort-sde, mixed or "
    "gadget. For a table: spict (the default), schaefer, fox, pella-tomlinson, prawn, kalman-schaefer or "
    "theta-logistic."
)
EXAMPLES = Path(__file__).parents[1] / "examples"
_MODEL, _RUN = "Model", "Running"

Source = Annotated[Path, Argument(metavar="PATH", help="An assessment's folder, a table, an R file, or a saved fit.")]
Sources = Annotated[list[Path], Argument(metavar="PATH...", help="One or more data sets, or saved fits.")]
Seed = Annotated[int, Option(help="Replicate i depends on this and i alone.")]
Replicates = Annotated[int, Option(help="How many data sets to simulate.")]
States = Annotated[str, Option(help="new: draw the states anew. fitted: keep them. conditional: given the data.")]
Intervals = Annotated[
    bool, Option("--intervals", help="Also compute each refit's standard errors; several times slower.")
]
Configs = Annotated[list[Path] | None, Option("--against", help="Another configuration of the same data. Repeatable.")]
Limit = Annotated[float | None, Option(help="The risk is that of an SSB or biomass under this.")]
Level = Annotated[float, Option(help="The confidence level.")]


def _model_option(*names: str, **settings: Any) -> Any:
    return Option(*names, rich_help_panel=_MODEL, **settings)


def _run_option(**settings: Any) -> Any:
    return Option(rich_help_panel=_RUN, **settings)


@dataclass(frozen=True)
class ModelOptions:
    """How to turn a path into a model."""

    model: Annotated[str | None, _model_option(help=_MODELS)] = None
    config: Annotated[
        Path | None, _model_option(help="A model.cfg or TOML file, in place of the folder's model.cfg.")
    ] = None
    weights: Annotated[Path | None, _model_option(help="In place of the folder's weights.csv.")] = None
    matrices: Annotated[Path | None, _model_option(help="In place of the folder's matrices.csv.")] = None
    survey: Annotated[
        list[Path] | None, _model_option(help="A survey file, whose fleets replace or join the folder's. Repeatable.")
    ] = None
    catch_at_age: Annotated[Path | None, _model_option(help="A cn.dat, in place of the folder's.")] = None
    parameters: Annotated[Path | None, _model_option(help="A Gadget parameter file, in place of params.in.")] = None
    stock: Annotated[
        list[str] | None, _model_option(help="Of a table, an R file or a folder with many, one to take. Repeatable.")
    ] = None
    fleets: Annotated[
        list[str] | None, _model_option(help="The surveys to keep, by name or number, as in 1,3 or IBTS:1-4.")
    ] = None
    ages: Annotated[
        str | None, _model_option(help="The ages to keep, as in 1-6. Older ones are summed into the last.")
    ] = None
    missing: Annotated[
        list[str] | None,
        _model_option(
            help="Treat as missing a value (999, IBTS=999) or cells (IBTS:2004, catch:1978:0-2). Repeatable."
        ),
    ] = None
    survey_time: Annotated[
        list[str] | None,
        _model_option(metavar="NAME=TIME", help="Of a survey that is a plain table, from 0 to 1. Repeatable."),
    ] = None
    index: Annotated[
        list[str] | None, _model_option(help="Of a catch table, a column or series that is an index. Repeatable.")
    ] = None
    from_saved: Annotated[
        bool, _model_option("--from-saved", help="Start at the estimates in SAM's saved fit, not at our own starts.")
    ] = False
    set: Annotated[
        list[str] | None, _model_option(metavar="KEY=VALUE", help="A setting of the TOML file. Repeatable.")
    ] = None
    fix: Annotated[
        list[str] | None, _model_option(metavar="NAME=VALUE", help="Hold a parameter fixed. Repeatable.")
    ] = None


@dataclass(frozen=True)
class OutputOptions:
    out: Annotated[Path | None, _run_option(help="The folder for the results.")] = None
    device: Annotated[str, _run_option(help="auto, cpu, cuda or cuda:N.")] = "auto"
    logdir: Annotated[Path | None, _run_option(help="Start a TensorBoard run in this folder.")] = None


@dataclass(frozen=True)
class FitOptions(OutputOptions):
    memory_gb: Annotated[float, _run_option(help="About how much working memory each process uses.")] = 1.0
    max_evaluations: Annotated[int, _run_option(help="Of the objective, for each member.")] = 3000


@dataclass(frozen=True)
class SearchOptions:
    """Where a single fit starts."""

    optimise: Annotated[bool, _model_option(help="Without it, the parameters stay as they are given.")] = True
    starts: Annotated[
        int | None,
        _model_option(help="Fit from this many at once, and keep the best. A small Gadget model takes up to 12."),
    ] = None
    annealing: Annotated[int, _model_option(help="Steps of simulated annealing before the fit.")] = 0
    pattern: Annotated[int, _model_option(help="Rounds of Hooke and Jeeves's pattern search before the fit.")] = 0
    seed: Annotated[int, _model_option(help="Of the starts and the annealing.")] = 1


@dataclass(frozen=True)
class RefitOptions(FitOptions):
    devices: Annotated[int, _run_option(help="Processes to run, each on a core or a GPU.")] = 1
    chunk_size: Annotated[int | None, _run_option(help="The most refits between two saves to --out.")] = None

    def keywords(self) -> dict[str, Any]:
        """As the studies take them."""
        names = ("out", "device", "devices", "logdir", "chunk_size", "memory_gb")
        return {"progress": True, **{name: getattr(self, name) for name in names}}


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer each field of a dataclass parameter as an option of its own."""
    own = inspect.signature(command, eval_str=True).parameters
    groups: dict[str, Any] = {name: each.annotation for name, each in own.items() if is_dataclass(each.annotation)}
    flat = [each for name, each in own.items() if name not in groups]
    flat += [each for group in groups.values() for each in inspect.signature(group, eval_str=True).parameters.values()]

    @wraps(command)
    def flattened(**values: Any) -> None:
        built = {name: group(**{x.name: values.pop(x.name) for x in fields(group)}) for name, group in groups.items()}
        command(**values, **built)

    parameters = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in flat]
    flattened.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flattened.__annotations__ = {each.name: each.annotation for each in parameters}
    return flattened


def ends_of(text: str, option: str) -> tuple[int, int]:
    found = re.fullmatch(r"\s*([0-9]{1,4})\s*(?:[-–:]\s*([0-9]{1,4})\+?\s*)?", text)
    if not found:
        raise InputError(f"--{option} is {text!r}; give the first and the last with a hyphen, as in 1-4")
    return int(found[1]), int(found[2] or found[1])
