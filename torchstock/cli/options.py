"""Options that mean the same in every command, and a way to share them without repeating them."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchstock.checks import check_choice
from torchstock.errors import InputError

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


def _run_option(**settings: Any) -> Any:
    return Option(rich_help_panel="Running", **settings)


@dataclass(frozen=True)
class OutputOptions:
    out: Annotated[Path | None, _run_option(help="The folder for the results.")] = None
    device: Annotated[str, _run_option(help="auto, cpu, cuda or cuda:N.")] = "auto"
    logdir: Annotated[Path | None, _run_option(help="Start a TensorBoard run in this folder.")] = None


@dataclass(frozen=True)
class FitOptions(OutputOptions):
    memory_gb: Annotated[float, _run_option(help="About how much working memory each process uses.")] = 1.0
    max_evaluations: Annotated[int, _run_option(help="Of the objective, for each member.")] = 3000
    backend: Annotated[str, _run_option(help="auto; fused, for machine code; or torch, which is slower.")] = "auto"


@dataclass(frozen=True)
class RefitOptions(FitOptions):
    devices: Annotated[int, _run_option(help="Processes to run, each on a core or a GPU.")] = 1
    chunk_size: Annotated[int | None, _run_option(help="The most refits between two saves to --out.")] = None
    format: Annotated[str, _run_option(help="Of the refits' long tables: csv or parquet.")] = "csv"

    def keywords(self) -> dict[str, Any]:
        """As the studies take them."""
        names = ("out", "device", "devices", "logdir", "chunk_size", "memory_gb", "backend", "format")
        return {"progress": True, **{name: getattr(self, name) for name in names}}


def _options_of(group: Any) -> list[inspect.Parameter]:
    """The library's options describe themselves without typer, in each field's metadata."""
    parameters = []
    for field, parameter in zip(
        fields(group), inspect.signature(group, eval_str=True).parameters.values(), strict=True
    ):
        if described := field.metadata:
            names = [f"--{field.name.replace('_', '-')}"] if described["is_switch"] else []
            option = Option(*names, help=described["help"], metavar=described["metavar"], rich_help_panel="Model")
            parameter = parameter.replace(annotation=Annotated[parameter.annotation, option])
        parameters.append(parameter)
    return parameters


def _backend_of(groups: Iterable[Any]) -> AbstractContextManager[None]:
    """--backend holds for all that a command evaluates, not only for its fits."""
    for group in groups:
        if isinstance(group, FitOptions) and group.backend != "auto":
            from torchstock.engine.laplace.backends import BACKENDS, using_backend

            check_choice("backend", group.backend, BACKENDS)
            return using_backend(group.backend)
    return nullcontext()


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer each field of a dataclass parameter as an option of its own."""
    own = inspect.signature(command, eval_str=True).parameters
    groups: dict[str, Any] = {name: each.annotation for name, each in own.items() if is_dataclass(each.annotation)}
    flat = [each for name, each in own.items() if name not in groups]
    flat += [each for group in groups.values() for each in _options_of(group)]

    @wraps(command)
    def flattened(**values: Any) -> None:
        built = {name: group(**{x.name: values.pop(x.name) for x in fields(group)}) for name, group in groups.items()}
        with _backend_of(built.values()):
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
