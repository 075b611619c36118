"""One self-contained HTML page about a fit."""

from __future__ import annotations

import base64
import hashlib
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl
import pandas as pd
import torch

from torchstock import advice, gadget, studies
from torchstock.checks import check_number
from torchstock.data.settings import toml_text
from torchstock.errors import InputError
from torchstock.files import PathLike, csv_bytes, write_text
from torchstock.fitting.cluster import working_alone
from torchstock.fitting.devices import resolve_device
from torchstock.fitting.fit import on_device
from torchstock.fitting.result import Fit
from torchstock.gadget.model.gadget import Gadget
from torchstock.models.biomass.spict import SPiCT
from torchstock.models.mixed.model import MixedStock
from torchstock.report.data_plots import fitted_values
from torchstock.report.numbers import number
from torchstock.report.plots import figure_of
from torchstock.report.style import STYLE

_MOST_ROWS, _MOST_FILES, _LAST_YEARS = 80, 2000, 10
_RESULTS = (".png", ".html", ".npz")


def _embedded(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


@dataclass
class Section:
    title: str
    remarks: list[str] = field(default_factory=list)
    figures: list[str] = field(default_factory=list)
    tables: list[dict[str, Any]] = field(default_factory=list)
    downloads: dict[str, str] = field(default_factory=dict)

    def draw(self, result: object, view: str | None = None) -> None:
        with mpl.rc_context(STYLE):
            figure_of(result, view).savefig(image := io.BytesIO(), format="png", dpi=110, metadata={"Software": None})
        self.figures.append(_embedded("image/png", image.getvalue()))

    def show(self, table: pd.DataFrame) -> None:
        table = table.drop(columns="member", errors="ignore").dropna(axis=1, how="all")
        columns = [(str(name).replace("_", " "), column.dtype.kind in "iuf") for name, column in table.items()]
        rows = [list(map(number, row)) for row in table[:_MOST_ROWS].itertuples(index=False)]
        self.tables += [{"columns": columns, "rows": rows, "more": max(len(table) - _MOST_ROWS, 0)}] * bool(rows)

    def offer(self, **tables: pd.DataFrame) -> None:
        self.downloads |= {
            f"{x}.csv": _embedded("text/csv;charset=utf-8", csv_bytes(y)) for x, y in tables.items() if len(y)
        }

    def present(self, study: studies.Study, shown: str | None = None) -> None:
        self.draw(study)
        self.show(study.table if shown is None else study.tables[shown])
        self.offer(**study.tables)


def _summary(section: Section, fit: Fit) -> None:
    section.draw(fit)
    if len(series := fit.series()):
        names = series["quantity"].unique()[:4]
        limits = " (" + series["low"].map(number) + " to " + series["high"].map(number) + ")"
        texts = series.assign(text=series["estimate"].map(number) + limits.where(series["low"].notna(), ""))
        section.show(
            texts.pivot(index="year", columns="quantity", values="text")[names].tail(_LAST_YEARS).reset_index()
        )
    section.offer(series=series, states=fit.states())


def _data(section: Section, fit: Fit) -> None:
    section.draw(fit, "data")
    if isinstance(fit.model, Gadget):
        section.show(gadget.table(fit, "components"))
        section.draw(fit, "scores")
        section.draw(fit, "selection")
    else:
        section.offer(fitted=fitted_values(fit))


def _residuals(section: Section, fit: Fit, device: torch.device) -> None:
    if isinstance(fit.model, Gadget):
        section.draw(fit, "residuals")
    else:
        section.present(studies.residuals(fit, device=device), "tests")


def _refits(section: Section, fit: Fit, peels: int, study: Callable[[], studies.Study]) -> None:
    if not peels:
        raise InputError("it was not asked for; give a number of peels")
    section.present(study())


def _forecast(section: Section, fit: Fit, limit: float | None, device: torch.device) -> None:
    if isinstance(fit.model, MixedStock):
        section.show(table := advice.catch_composition(fit, device=device))
        section.offer(composition=table)
        return
    section.present(advice.forecast(fit, limit=limit))
    if isinstance(fit.model, SPiCT):
        section.show(table := advice.manage(fit, device=device))
        section.offer(management=table)


def _parameters(section: Section, fit: Fit) -> None:
    section.show(fit.parameters().replace({"meaning": {"": None}}))
    section.show(fit.quantities())
    section.offer(parameters=fit.parameters(), quantities=fit.quantities())


def _sections(fit: Fit, peels: int, limit: float | None, device: torch.device) -> Iterator[Section]:
    """What does not apply to the model says why, and a warning stands where it arose."""
    fillers: dict[str, Callable[[Section], None]] = {
        "Stock summary": lambda x: _summary(x, fit),
        "Fit to the data": lambda x: _data(x, fit),
        "Residuals": lambda x: _residuals(x, fit, device),
        "Retrospective": lambda x: _refits(x, fit, peels, lambda: studies.retro(fit, peels, device=device)),
        "Leaving out an index": lambda x: _refits(
            x, fit, peels, lambda: studies.leave_out(fit, _several_indices(fit), device=device)
        ),
        "Reference points": lambda x: x.present(advice.reference_points(fit)),
        "Forecast": lambda x: _forecast(x, fit, limit, device),
        "Parameters": lambda x: _parameters(x, fit),
    }
    for title, fill in fillers.items():
        section = Section(title)
        with working_alone(), warnings.catch_warnings(record=True, action="always") as caught:
            try:
                fill(section)
            except InputError as error:
                section.remarks.append(f"Left out: {error}.")
        own = (str(x.message) for x in caught or () if x.category.__name__ == "TorchstockWarning")
        section.remarks += dict.fromkeys(own)
        yield section


def _several_indices(fit: Fit) -> list[str]:
    table = fit.model.observation_table()
    if len(indices := table["fleet"][table["kind"] == "index"].unique().tolist()) < 2:
        raise InputError("the model has no second index")
    return indices


def checksums(inputs: Sequence[PathLike]) -> list[tuple[str, str]]:
    """The SHA-256 of each file, and of those in each folder, but for hidden ones and folders of results."""
    found = []
    for given in map(Path, inputs):
        files = sorted(each for each in given.rglob("*") if each.is_file()) if given.is_dir() else [given]
        results = {each.parent for each in files if each.name in ("members.csv", "study.json", "report.html")} - {given}
        for file in files[:_MOST_FILES]:
            name = file.relative_to(given.parent if file == given else given)
            hidden = (
                any(part.startswith(".") for part in name.parts) or file.suffix in _RESULTS or results & {*file.parents}
            )
            if file == given or not hidden:
                with file.open("rb") as content:
                    found.append((name.as_posix(), hashlib.file_digest(content, "sha256").hexdigest()))
    return found


def _constraints(fit: Fit) -> dict[str, dict[str, Any]]:
    """The fixed and tied parameters and the priors."""
    theta, found = fit.model.theta, dict[str, Any]()
    for place, name in enumerate(theta.names):
        own: dict[str, Any] = {"fix": theta.values[0, place].item()} if theta.fixed[0, place] else {}
        own |= {"tie": theta.names[theta.leader[0, place]]} if theta.leader[0, place] != place else {}
        if theta.prior_sd[0, place].isfinite():
            own["prior"] = [theta.prior_mean[0, place].item(), theta.prior_sd[0, place].item()]
        found |= {name: own} if own else {}
    return {"parameters": found} if found else {}


def _configuration(fit: Fit) -> str:
    structure = fit.model.structure()
    mixed: dict[str, Any] = {name: structure[name] for name in ("shares", "split_sd") if name in structure}
    mixed |= {"areas": {name: x["config"] for name, x in structure["areas"].items()}} if "areas" in structure else {}
    return toml_text(_without_none(structure.get("config", mixed) | _constraints(fit))).strip()


def _without_none(item: Any) -> Any:
    return {name: _without_none(x) for name, x in item.items() if x is not None} if isinstance(item, dict) else item


def write_report(
    fit: Fit,
    path: PathLike,
    *,
    peels: int | None = None,
    limit: float | None = None,
    inputs: Sequence[PathLike] = (),
    command: str = "",
    device: str | torch.device = "auto",
) -> None:
    """Write an HTML page about a single fit of any model. It needs no network and no other file.

    Args:
        peels: of the retrospective; by default 5, and 0 for Gadget, whose refits are slow. 0 also leaves no index out.
        limit: for the forecast's risk.
        inputs, command: the files and folders whose checksums it lists, and how it was made.
        device: for the residuals and the refits, as in `fit`. Reference points and the forecast run on the CPU.
    """
    if not isinstance(fit, Fit) or len(fit) != 1:
        raise InputError("a report is of a single fit; pick one, as in fit[0] or with --stock")
    peels = (0 if isinstance(fit.model, Gadget) else 5) if peels is None else peels
    check_number("peels", peels, 0, whole=True)
    check_number("limit", limit or 0, 0)
    place = resolve_device(device, peels)
    fit = on_device(fit, place)
    try:
        listed = checksums(inputs)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path", error.filename) from None
    template = resources.files("torchstock.report").joinpath("page.html").read_text(encoding="utf-8")
    page = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    ).from_string(template)
    summary = fit.summary().iloc[0]
    facts = {"Objective": f"{summary['nll']:.6f}", "Parameters": summary["n_parameters"], "AIC": summary["aic"]}
    facts |= {"Largest gradient": summary["max_gradient"]}
    text = page.render(
        summary=summary.to_dict(),
        family=fit.model.family,
        facts={name: number(value) for name, value in facts.items() if pd.notna(value)},
        notes=fit.model.notes(),
        sections=list(_sections(fit, peels, limit, place)),
        versions=", ".join(f"{name} {metadata.version(name)}" for name in ("torchstock", "torch", "numpy", "pandas")),
        command=command,
        checksums=listed,
        configuration=_configuration(fit),
    )
    write_text(path, text)
