"""The pages' short questions, such as what is wrong with these files. One worker answers, and never waits for a job."""

from __future__ import annotations

import json
import threading
from collections import OrderedDict
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from torchstock.web.history import History
from torchstock.web.processes import Order, OverLimitError, Turns, WorkerProcess, WorkStoppedError
from torchstock.web.shelf import ServedAssessment

_SECONDS = 120
_MOST_REMEMBERED = 256


@dataclass
class _Question:
    user: str
    order: Order
    history: History
    commit: str
    answer: Future[Any] = field(default_factory=Future)


class Desk:
    """Answers are remembered by the hash of the files that they are about."""

    def __init__(self, worker: WorkerProcess) -> None:
        self._worker = worker
        self._changed = threading.Condition()
        self._waiting: list[_Question] = []
        self._answers: OrderedDict[str, Future[Any]] = OrderedDict()
        self._turns = Turns()
        self._is_closed = False
        self._thread = threading.Thread(target=self._serve, name="desk", daemon=True)

    def open(self, warm: bool) -> None:
        if warm:
            self._worker.start()
        self._thread.start()

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        self._thread.join()

    def ask(self, user: str, assessment: ServedAssessment, commit: str, action: str, **arguments: Any) -> Any:
        """It waits for the answer, which the caller must not change."""
        tree = assessment.history.revision(commit).tree
        key = json.dumps([assessment.name, tree, action, arguments], sort_keys=True)
        with self._changed:
            if self._is_closed:
                raise WorkStoppedError("The server is stopping.")
            if key not in self._answers:
                question = _Question(user, Order(action, assessment.name, arguments), assessment.history, commit)
                self._answers[key] = question.answer
                self._waiting.append(question)
                self._changed.notify_all()
            self._answers.move_to_end(key)
            answer = self._answers[key]
            if len(self._answers) > _MOST_REMEMBERED:
                self._answers.popitem(last=False)
        try:
            return answer.result()
        except OverLimitError:
            raise
        except (WorkStoppedError, OSError):
            # Asking again may go better.
            with self._changed:
                self._answers.pop(key, None)
            raise

    def _serve(self) -> None:
        while (question := self._next()) is not None:
            try:
                answer = self._worker.call(
                    question.order, question.history, question.commit, _SECONDS, lambda: self._is_closed
                )
            except Exception as error:
                question.answer.set_exception(error)
            else:
                question.answer.set_result(answer)
        self._worker.stop()
        for question in self._waiting:
            question.answer.set_exception(WorkStoppedError("The server is stopping."))

    def _next(self) -> _Question | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._is_closed)
            if self._is_closed:
                return None
            return self._waiting.pop(self._turns.take([question.user for question in self._waiting]))
