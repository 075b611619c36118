"""The grid of files and their problems, and viewing, editing, replacing and removing files."""

from __future__ import annotations

import base64
import io
import zipfile
from urllib.parse import quote

from starlette.responses import Response

from torchstock.errors import InputError
from torchstock.web.copies import ChangedMeanwhileError
from torchstock.web.names import file_name
from torchstock.web.pages.stocks import say_what_was_skipped
from torchstock.web.shelf import Right
from torchstock.web.tasks import FIT
from torchstock.web.texts import Version, content_of, difference, text_of
from torchstock.web.uploads import in_their_places, unpack
from torchstock.web.visit import Visit, not_found, stock_page


def attachment(content: bytes, name: str) -> Response:
    """Never shown as a page, whatever it holds."""
    disposition = f"attachment; filename*=UTF-8''{quote(name.rpartition('/')[2], safe='', errors='replace')}"
    return Response(content, media_type="application/octet-stream", headers={"Content-Disposition": disposition})


def _present(visit: Visit) -> Version:
    return Version.at(visit.assessment.history, visit.head)


def _known_or_checked(visit: Visit, name: str) -> str:
    """A file that was put there by hand may have a name that an upload may not."""
    return name if name in _present(visit).files else file_name(name)


def grid(visit: Visit) -> Response:
    return visit.show("data")


def plot(visit: Visit) -> Response:
    return Response(base64.b64decode(visit.ask(visit.head, "draw_data")), media_type="image/png")


def view_file(visit: Visit) -> Response:
    name = _known_or_checked(visit, visit.query("name"))
    content = _present(visit).content(name)
    if content is None and not visit.can_edit:
        raise not_found()
    return visit.show("file", name=name, exists=content is not None, text=text_of(content or b""))


def download(visit: Visit) -> Response:
    commit = visit.own_commit(visit.query("at") or visit.head)
    content = Version.at(visit.assessment.history, commit).content(visit.query("name"))
    if content is None:
        raise not_found()
    return attachment(content, visit.query("name"))


def download_all(visit: Visit) -> Response:
    present = _present(visit)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, digest in present.files.items():
            archive.writestr(f"{visit.stock}/{name}", present.history.content(digest))
    return attachment(packed.getvalue(), f"{visit.stock}.zip")


def save_text(visit: Visit, name: str, typed: str, message: str, back: str) -> Response:
    """Saves, and fits if that was asked for. If another tab saved first, both texts are shown and neither is lost."""
    earlier = Version.at(visit.assessment.history, visit.seen).content(name)
    content = content_of(typed, earlier)
    try:
        # An unedited text is no reason to undo what another tab has saved since.
        has_changed = content != earlier and visit.copy.save({name: content}, visit.seen, visit.user, message)
    except ChangedMeanwhileError:
        visit.look_again()
        theirs = difference(name, earlier, _present(visit).content(name))
        mine = difference(name, earlier, content)
        return visit.show("clash", 409, name=name, text=text_of(content) or typed, theirs=theirs, mine=mine, back=back)
    visit.look_again()
    visit.notify(f"Saved: {message}." if has_changed else "Nothing had changed.")
    if visit.field("then") == "fit" and visit.runs.fit_id is not None:
        visit.runs.start(FIT, {})
    if back == "configuration":
        return visit.go_to(back)
    has_problems = any(problem["file"] == name for problem in visit.findings["problems"])
    return visit.go_to("file", name=name) if has_problems else visit.go_to("data")


def save_file(visit: Visit) -> Response:
    name = _known_or_checked(visit, visit.field("name"))
    if "text" not in visit.fields():
        raise InputError("the form has no text, so nothing was saved")
    message = visit.field("message").strip() or f"Edit {name}"
    return save_text(visit, name, visit.field("text"), message, visit.field("back"))


def upload(visit: Visit) -> Response:
    """With a `name`, the one file takes that name, whatever it was called."""
    uploads = visit.uploads()
    unpacked = None
    if visit.field("name") and len(uploads) == 1:
        contents = {_known_or_checked(visit, visit.field("name")): uploads[0][1]}
    else:
        folders = {name.partition("/")[0] for name in _present(visit).files if "/" in name}
        unpacked = unpack(uploads, folders)
        contents = in_their_places(unpacked.contents, _present(visit).files)
    if not contents:
        raise InputError("no file was given; choose one or more")
    names = ", ".join(contents) if len(contents) <= 5 else f"{len(contents)} files"
    has_changed = visit.copy.save(contents, visit.seen, visit.user, f"Upload {names}")
    visit.notify(f"Uploaded {names}." if has_changed else "These files were there already.")
    if unpacked is not None:
        say_what_was_skipped(visit, unpacked)
    return visit.go_to("data")


def remove(visit: Visit) -> Response:
    name = visit.field("name")
    if not visit.copy.save({name: None}, visit.seen, visit.user, f"Remove {name}"):
        raise not_found()
    visit.notify(f"Removed {name}. History can bring it back.")
    return visit.go_to("data")


PAGES = [
    stock_page("GET", "data", grid, Right.READ),
    stock_page("GET", "data.png", plot, Right.READ),
    stock_page("GET", "file", view_file, Right.READ),
    stock_page("GET", "download", download, Right.READ),
    stock_page("GET", "zip", download_all, Right.READ),
    stock_page("POST", "file", save_file, Right.EDIT),
    stock_page("POST", "upload", upload, Right.EDIT),
    stock_page("POST", "remove", remove, Right.EDIT),
]
