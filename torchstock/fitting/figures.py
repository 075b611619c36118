"""The tracker lies under the plots, so the package hands it the function that draws a fit or a study."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

DRAWERS: list[Callable[[Any], Any]] = []
