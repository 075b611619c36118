"""The model's settings as forms, with their text and the latest fit beside them."""

from __future__ import annotations

import json
from collections.abc import Mapping

from starlette.responses import Response

from torchstock.errors import InputError
from torchstock.families import CHOICES
from torchstock.web.pages.data import save_text
from torchstock.web.shelf import Right
from torchstock.web.tasks import FILE_OPTIONS, FIT, READING_OPTIONS, SETTINGS_FILE, TASKS
from torchstock.web.texts import Version, text_of
from torchstock.web.visit import Visit, stock_page


def _show(visit: Visit, status: int, typed: Mapping[str, str], problem: str) -> Response:
    """`typed` is a form that was refused, so that its author need not click it all again."""
    version = visit.site.queue.version
    present = Version.at(visit.assessment.history, visit.head)
    name = visit.findings["config_file"]
    content = None if name is None else present.content(name)
    return visit.show(
        "configuration",
        status,
        version=version,
        seen=visit.seen if typed else visit.head,
        typed=typed,
        problem=problem,
        text=visit.findings["starting_text"] if content is None else text_of(content),
        has_file=content is not None,
        fit=visit.runs.standing(TASKS[FIT]),
        reading=READING_OPTIONS,
        lists={"model": list(CHOICES)} | {option: list(present.files) for option in FILE_OPTIONS},
    )


def configuration(visit: Visit) -> Response:
    return _show(visit, 200, {}, "")


def save_form(visit: Visit) -> Response:
    typed = visit.fields()
    try:
        answer = visit.ask(visit.seen, "configure", typed=typed)
    except InputError as error:
        return _show(visit, 400, typed, f"Nothing was saved: {error}.")
    message = f"Change {', '.join(answer['changed'])}"
    if not answer["changed"]:
        visit.notify("No setting had changed.")
        if visit.field("then") == "fit":
            visit.runs.start(FIT, {})
        return visit.go_to("configuration")
    return save_text(visit, answer["file"], answer["text"], message, "configuration")


def save_reading(visit: Visit) -> Response:
    settings = {name: value for name in READING_OPTIONS if (value := visit.field(name).strip())}
    content = (json.dumps(settings, indent=2, ensure_ascii=False) + "\n").encode() if settings else None
    has_changed = visit.copy.save({SETTINGS_FILE: content}, visit.seen, visit.user, "Choose the model and its data")
    visit.notify("Saved the choice of model and data." if has_changed else "Nothing had changed.")
    return visit.go_to("configuration")


PAGES = [
    stock_page("GET", "configuration", configuration, Right.READ),
    stock_page("POST", "configuration", save_form, Right.EDIT),
    stock_page("POST", "reading", save_reading, Right.EDIT),
]
