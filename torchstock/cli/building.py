"""From a path and the model options to a model."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from torchstock.cli.options import ModelOptions
from torchstock.data.folder import read_stock
from torchstock.errors import InputError
from torchstock.fitting.protocol import Model
from torchstock.fitting.result import Fit
from torchstock.models import load
from torchstock.models.sam.model import SAM


def _sam(path: Path, options: ModelOptions) -> Model:
    return SAM(read_stock(path, weights=options.weights, matrices=options.matrices), options.config)


BUILDERS: dict[str, Callable[[Path, ModelOptions], Model]] = {"sam": _sam}


def saved_fit(path: Path, options: ModelOptions) -> Fit | None:
    """The fit at `path`, if that is a saved fit or the output folder of one."""
    is_output = (path / "fit.npz").is_file() and not any(each.suffix.casefold() == ".dat" for each in path.iterdir())
    if path.suffix != ".npz" and not is_output:
        return None
    for name, value in vars(options).items():
        if value and name != "fix":
            raise InputError(f"is a saved fit, which has its own model; remove --{name} or give the data", path)
    return load(path)


def build(path: Path, options: ModelOptions) -> Model:
    family = (options.model or "sam").casefold()
    if family not in BUILDERS:
        raise InputError(f"--model {options.model} is not supported; choose from {', '.join(BUILDERS)}")
    saved = saved_fit(path, options)
    model = BUILDERS[family](path, options) if saved is None else saved.model
    for setting in options.fix or ():
        name, _, text = setting.partition("=")
        try:
            value = float(text)
        except ValueError:
            raise InputError(f"--fix {setting} needs a number, as in --fix 'logSdLogN[1]=-5'") from None
        model.theta.fix(name.strip(), value)
    return model
