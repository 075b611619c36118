"""What a stock remembers of the files that it was read from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from torchstock.data.manifest import Manifest
from torchstock.data.outline import Outline
from torchstock.data.sam.config import SAMConfig


@dataclass(frozen=True, eq=False)
class SavedFit:
    """What SAM left in an R file.

    Attributes:
        config: as fitted, with the held and tied parameters and the bounds.
        objective: SAM's negative log-likelihood.
        parameters: the estimates by SAM's names, without the elements that nothing uses.
        states: [year, state] by SAM's names, with the catch fleets' weights side by side.
    """

    path: Path
    version: str
    config: SAMConfig
    objective: float
    parameters: Mapping[str, np.ndarray]
    states: Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Provenance:
    """All of it is empty for a stock that was built in memory.

    Attributes:
        as_read: the fleets and ages of the files, if others were then chosen. A model.cfg may describe either.
        whole_biology: the tables before they were cut to the fleets' years, for a survey that adds a year.
        rival_configs: several files that could each be the configuration, of which the user must choose.
        own_settings: those that came with the data, such as an FLStock's Fbar ages.
    """

    manifest: Manifest = field(default_factory=Manifest)
    as_read: Outline | None = None
    whole_biology: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    rival_configs: Sequence[Path] = ()
    own_settings: SAMConfig = field(default_factory=SAMConfig)
    saved_fit: SavedFit | None = None
