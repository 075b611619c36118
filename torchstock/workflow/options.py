"""How to turn a path into a model, and where its fit starts. Each field is also an option of the command line."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchstock.families import choices_for


def _option(help: str, default: Any = None, metavar: str | None = None, is_switch: bool = False) -> Any:
    """A switch has no --no-... form."""
    return field(default=default, metadata={"help": help, "metavar": metavar, "is_switch": is_switch})


EXAMPLES = Path(__file__).parents[1] / "examples"
_MODELS = (
    f"For a folder: {', '.join(choices_for('sam', 'stock', 'mixed', 'gadget'))}. "
    f"For a table: {', '.join(choices_for('catches', 'abundances'))}. The first is the default."
)


@dataclass(frozen=True)
class ModelOptions:
    model: str | None = _option(_MODELS)
    config: Path | None = _option("A model.cfg or TOML file, in place of the folder's model.cfg.")
    weights: Path | None = _option("In place of the folder's weights.csv.")
    matrices: Path | None = _option("In place of the folder's matrices.csv.")
    survey: list[Path] | None = _option("A survey file, whose fleets replace or join the folder's. Repeatable.")
    catch_at_age: Path | None = _option("A cn.dat, in place of the folder's.")
    parameters: Path | None = _option("A Gadget parameter file, in place of params.in.")
    stock: list[str] | None = _option("Of a table, an R file or a folder with many, one to take. Repeatable.")
    fleets: list[str] | None = _option("The surveys to keep, by name or number, as in 1,3 or IBTS:1-4.")
    ages: str | None = _option("The ages to keep, as in 1-6. Older ones are summed into the last.")
    missing: list[str] | None = _option("A value (999, IBTS=999) or cells (IBTS:2004, catch:1978:0-2) to blank.")
    survey_time: list[str] | None = _option("Of a survey that is a plain table. Repeatable.", metavar="NAME=TIME")
    index: list[str] | None = _option("Of a catch table, a column or series that is an index. Repeatable.")
    from_saved: bool = _option("Start at the estimates in SAM's saved fit, not at our own.", False, is_switch=True)
    set: list[str] | None = _option("A setting of the TOML file. Repeatable.", metavar="KEY=VALUE")
    fix: list[str] | None = _option("Hold a parameter fixed. Repeatable.", metavar="NAME=VALUE")

    def leaves_model_as_found(self) -> bool:
        """Whether they only choose what to read and where to start."""
        return not any(value for name, value in vars(self).items() if name not in ("model", "stock", "from_saved"))


@dataclass(frozen=True)
class SearchOptions:
    optimise: bool = _option("Without it, the parameters stay as they are given.", True)
    starts: int | None = _option(
        "Fit from this many at once, and keep the best. A single stock takes 8, Gadget up to 12."
    )
    annealing: int = _option("Steps of simulated annealing before the fit.", 0)
    pattern: int = _option("Rounds of Hooke and Jeeves's pattern search before the fit.", 0)
    seed: int = _option("Of the starts and the annealing.", 1)
