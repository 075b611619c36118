"""The list of stocks, and making one from uploads, an example or a copy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from starlette.responses import Response

from torchstock.errors import InputError
from torchstock.web.history import Revision
from torchstock.web.names import stock_name
from torchstock.web.processes import WorkStoppedError
from torchstock.web.shelf import Access, Right, read_access
from torchstock.web.texts import Version
from torchstock.web.uploads import Unpacked, unpack
from torchstock.web.visit import Page, Visit, not_found
from torchstock.workflow.options import EXAMPLES

EXAMPLE_STOCKS = {"simulated_cod": "A simulated cod (SAM)", "simulated_catches.csv": "Simulated catches (SPiCT)"}
_R_FILES = (".rdata", ".rda", ".rds")
_MOST_NAMED = 5


@dataclass
class StockRow:
    """`last` is None if the folder cannot be used, and `problem` then says why."""

    name: str
    access: Access
    last: Revision | None
    problem: str = ""


def example_contents(example: str) -> dict[str, bytes]:
    path = EXAMPLES / example
    return {file.name: file.read_bytes() for file in ([path] if path.is_file() else sorted(path.iterdir()))}


def _row(visit: Visit, name: str, right: Right) -> StockRow:
    access = read_access(visit.site.settings.folder, name)
    try:
        copy = visit.copy_in(visit.site.shelf.open(name), right)
        return StockRow(name, access, copy.history.revision(copy.head()))
    except InputError as error:
        return StockRow(name, access, None, str(error))
    except OSError as error:
        return StockRow(name, access, None, f"It cannot be read ({error.strerror}).")


def listing(visit: Visit) -> Response:
    rows = [_row(visit, name, right) for name, right in visit.site.readable(visit.user).items()]
    return visit.show("stocks", rows=rows, examples=EXAMPLE_STOCKS)


def say_what_was_skipped(visit: Visit, unpacked: Unpacked) -> None:
    if unpacked.skipped:
        names = ", ".join(name[:80] for name in unpacked.skipped[:_MOST_NAMED])
        if len(unpacked.skipped) > _MOST_NAMED:
            names += " and others"
        visit.notify(f"{len(unpacked.skipped)} file(s) are hidden or Python code, and were left out: {names}.")


def _copied(visit: Visit, source: str) -> tuple[dict[str, bytes], str]:
    """The contents, and the message of the first commit."""
    kind, _, name = source.partition(":")
    if kind == "example" and name in EXAMPLE_STOCKS:
        return example_contents(name), f"Start from the example {name}"
    right = visit.site.readable(visit.user).get(name)
    if kind != "stock" or right is None:
        raise not_found()
    copy = visit.copy_in(visit.site.shelf.open(name), right)
    version = Version.at(copy.history, copy.head())
    return {file: copy.history.content(digest) for file, digest in version.files.items()}, f"Copy {name}"


def _convert_r_files(visit: Visit, contents: Mapping[str, bytes]) -> None:
    """Plain files can be edited and compared. The R files stay in the history."""
    try:
        texts = visit.ask(visit.head, "convert")
    except (InputError, WorkStoppedError) as error:
        visit.notify(f"The R file was kept as it is: {error}.")
        return
    changes: dict[str, bytes | None] = dict.fromkeys(contents)
    changes |= {name: text.encode() for name, text in texts.items()}
    visit.assessment.shared.save(changes, visit.head, visit.user, "Write the R file out as plain files")
    if visit.copy is not visit.assessment.shared:
        visit.copy.advance(visit.assessment.shared.head())
    visit.notify("The R file's data and settings were written out as plain files.")


def create(visit: Visit) -> Response:
    name = stock_name(visit.field("name"))
    unpacked = unpack(visit.uploads())
    contents = unpacked.contents
    message = "Upload the files" if contents else "Start with no files"
    if source := visit.field("source"):
        if contents:
            raise InputError("a stock starts from files or from a copy, not both; leave one of them out")
        contents, message = _copied(visit, source)
    access = Access(None if visit.site.accounts is None else visit.user)
    visit.site.shelf.create(name, contents, access, visit.user, message)
    visit.stock = name
    visit.right = Right.OWN
    say_what_was_skipped(visit, unpacked)
    if not source and contents and all(file.casefold().endswith(_R_FILES) for file in contents):
        _convert_r_files(visit, contents)
    return visit.go_to("data")


PAGES = [Page("GET", "/", listing), Page("POST", "/stocks", create)]
