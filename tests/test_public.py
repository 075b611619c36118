"""What programs may rely on. tests/public.txt lists it; a released line may gain optional arguments, but never go.

To add to the list: python -m tests.test_public > tests/public.txt
"""

import inspect
from dataclasses import fields, is_dataclass
from pathlib import Path

import typer

import torchstock as ts
from torchstock.cli.app import app
from torchstock.engine.parameters import Parameters
from torchstock.families import CHOICES
from torchstock.fitting.runner import RunOptions

# A model family's other methods are how it meets the protocol.
OF_MODELS = {"SAM": ["stock"], "Feeding": ["ingestion_times"]}
# These serve other modules, and may change. So may the constructors of results.
INTERNAL = {"error", "extended", "catch_ends", "log_values", "density", "only_species"}
INTERNAL |= {
    "rows_of",
    "without",
    "of_predator",
    "of_prey",
    "bootstraps",
    "outline",
    "internal",
    "has_refits",
    "check_complete",
    "catch_years",
}
RESULTS = {"Fit", "Study", "Mixed", "Regression", "CatchAtAge", "Composition", "Estimate", "CatchRates", "Index", "Key"}
RESULTS |= {"Latent", "Stomachs", "TorchstockWarning", "HaulCatches", "Designs"}
OF_PROTOCOL = ["select", "with_observed", "process", "observations", "terms", "derived", "state_names", "notes"]
OF_PROTOCOL += ["yearly_quantities", "drawn_observations", "observation_table"]


def signature(function):
    given = inspect.signature(function).parameters.values()
    plain = [x.replace(annotation=x.empty) for x in given if x.name not in {"self", "place", "origin", "markov"}]
    return str(inspect.Signature(plain))


def of_class(name, kind):
    own = [x for base in kind.__mro__ if base.__module__.startswith("torchstock") for x in vars(base)]
    if issubclass(kind, ts.Model):
        own = OF_MODELS.get(kind.__name__, []) or OF_PROTOCOL * (kind is ts.Model)
    held = {x.name for x in (fields(kind) if is_dataclass(kind) else ())}
    own = set(own) | held if kind.__name__ in RESULTS else set(own) - held
    for member in sorted(x for x in own - INTERNAL if not x.startswith("_") and kind is not ts.engine.Normal):
        value = getattr(kind, member, None)
        yield f"{name}.{member}{signature(value) if callable(value) else ''}"


def python_names():
    for module in (ts, *(getattr(ts, name) for name in dir(ts) if name not in ts.__all__)):
        for name in sorted(module.__all__):
            item, full = getattr(module, name), f"{module.__name__}.{name}"
            yield full + ("" if name in RESULTS else signature(item))
            yield from of_class(full, item) if inspect.isclass(item) else ()
    yield from (
        f"model.theta.{x}{signature(getattr(Parameters, x))}" for x in ("start", "fix", "bound", "prior", "tie")
    )
    yield f"**run: {', '.join(RunOptions.__annotations__)}"


def commands(command, path):
    options = (
        f"{'/'.join([*x.opts, *x.secondary_opts])}{'' if x.default is None else f'={x.default}'}"
        for x in command.params
    )
    yield " ".join([path, *options])
    for name, child in sorted(getattr(command, "commands", {}).items()):
        yield from commands(child, f"{path} {name}")


def listing():
    return [*python_names(), *commands(typer.main.get_command(app), "torchstock"), f"--model {' '.join(CHOICES)}"]


def test_no_public_name_signature_or_flag_changes_by_accident():
    assert listing() == Path(__file__).with_name("public.txt").read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    print(*listing(), sep="\n")
