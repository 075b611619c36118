"""A worker's life: warm up, then answer one order after another until the server is gone."""

from __future__ import annotations

import gc
import json
import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchstock.errors import InputError, is_out_of_memory

_NICENESS = 5  # the pages and their questions go before fits and studies


def _end_with_the_server() -> None:
    """A killed server must leave nothing that still writes into a study which the next one resumes."""
    server = multiprocessing.parent_process()
    assert server is not None
    server.join()
    os._exit(1)


def _warmed_up(computes: bool) -> dict[str, Callable[..., Any]]:
    """The actions. Their imports and first calls take seconds, which no click should pay for."""
    import matplotlib
    import scipy.stats  # noqa: F401 (the library would import it at its first test or interval)
    import torch

    matplotlib.use("agg")
    torch.set_num_threads(1)
    from torchstock.web.worker import comparing, computing, configuring, confinement, inspecting, observations

    confinement.install()
    if computes:
        computing.warm_up()
    else:
        inspecting.warm_up()
    gc.freeze()
    return {
        "compare": comparing.compare,
        "compute": computing.compute,
        "configure": configuring.configure,
        "convert": inspecting.convert,
        "draw_data": observations.draw,
        "inspect": inspecting.inspect,
    }


def _reply(action: Callable[..., Any], order: dict[str, Any]) -> dict[str, Any]:
    from torchstock.web.worker.locating import without_folder

    folder = Path(order["stock"])
    try:
        return {"answer": action(folder, **order["arguments"])}
    except InputError as error:
        return {"fault": without_folder(str(error), folder)}
    except Exception as error:
        if is_out_of_memory(error):
            return {"fault": "The memory ran out; ask for less at once."}
        traceback.print_exc()
        return {"fault": f"torchstock failed with a {type(error).__name__}. Please report it, with the server's log."}


def work(connection: Any, scratch: Path, computes: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and the server stops its workers
    threading.Thread(target=_end_with_the_server, daemon=True).start()
    if computes and hasattr(os, "nice"):
        os.nice(_NICENESS)
    sys.path[:] = [str(Path(place).resolve()) for place in sys.path]  # nothing is ever imported from the scratch
    # Paths are then relative, so no message or result shows where the server keeps its files.
    os.chdir(scratch)
    actions = _warmed_up(computes)
    try:
        connection.send_bytes(b"{}")
        while True:
            order = json.loads(connection.recv_bytes())
            connection.send_bytes(json.dumps(_reply(actions[order["action"]], order)).encode())
    except (EOFError, OSError):
        return
