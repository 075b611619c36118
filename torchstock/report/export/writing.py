"""The one call that writes any of the formats."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from torchstock.checks import check_choice
from torchstock.errors import InputError
from torchstock.files import PathLike, write_text, written_together
from torchstock.fitting.result import Fit
from torchstock.report.export import sag, sam_folder, taf

FORMATS = ("taf", "sag", "sam")


def export(fit: Fit, folder: PathLike, format: str, *, fields: Mapping[str, object] | None = None) -> list[Path]:
    """Write a converged fit of one stock by age, and give the files' paths. No file is replaced.

    Args:
        format: "taf" for TAF's CSV tables, "sag" for the XML of ICES's Stock Assessment Graphs, or "sam" for a folder
            of SAM's input files with a model.cfg.
        fields: for "sag", what a model does not know, by ICES's names: StockCode, ContactPerson, Blim, the units...
    """
    check_choice("format", format, FORMATS)
    if not isinstance(fit, Fit):
        raise InputError("export takes a fit, as from torchstock.fit(model)")
    model = fit.internal.single("an export").model
    if not hasattr(model, "age_structure"):
        raise InputError(f"an export needs one stock by age, which {model.family} is not; use the fit's own tables")
    if fields and format != "sag":
        raise InputError(f"the format {format} has no fields; remove them")
    if format == "sag":
        texts = {"sag.xml": sag.xml_text(fit, fields or {})}
    elif format == "taf":
        texts = taf.texts(fit)
    else:
        texts = sam_folder.texts(fit)

    folder = Path(folder)
    names = {name.casefold() for name in texts}
    for held in folder.iterdir() if folder.is_dir() else ():
        would_be_read_too = format != "sag" and held.suffix.casefold() in (".dat", ".cfg")
        if held.name.casefold() in names or would_be_read_too:
            raise InputError(f"already holds {held.name}; export to a new folder", folder)
    with written_together():
        for name, text in texts.items():
            write_text(folder / name, text)
    return [folder / name for name in texts]
