"""What the torch path asks of a GPU for cod refits: operator calls, waits for the host, and bytes read and written.

They are counted on a CPU, with the factorisation that a GPU would use.

python experiments/benchmarks/arithmetic.py
"""

import math
import warnings
from unittest.mock import patch

import torch
from timing import SHARED
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchstock as ts
from torchstock.engine.linalg import structures
from torchstock.fitting.fit import fit_models
from torchstock.fitting.internal import Settings

MEMBERS = 256
SYNCHRONISING = {"_local_scalar_dense", "nonzero", "equal", "is_nonzero", "item", "_unique2"}


class Counter(TorchDispatchMode):
    """Every tensor that a call takes or gives counts in full, but for its broadcast axes. Views are free."""

    calls = waits = moved = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__
        self.waits += name in SYNCHRONISING
        if not func.is_view and "empty" not in name and isinstance(result, torch.Tensor | tuple):
            self.calls += 1
            for tensor in (each for each in tree_leaves((args, result)) if isinstance(each, torch.Tensor)):
                sizes = [size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride]
                self.moved += math.prod(sizes) * tensor.element_size()
        return result


torch.set_num_threads(1)
warnings.simplefilter("ignore", ts.TorchstockWarning)
batch = ts.fit(ts.SAM(ts.read_stock(SHARED / "reference/sam/nscod"))).simulate(MEMBERS, seed=1)
rounds = []
with patch.object(structures, "_FEWEST_BANDED", math.inf), Counter() as counter:
    settings = Settings(standard_errors=False, backend="torch")
    found = fit_models([batch], settings, torch.device("cpu"), lambda *_, **__: rounds.append(1))
evaluations = found.summary()["evaluations"]
print(f"{MEMBERS} members take {len(rounds)} rounds, and {evaluations.mean():.1f} evaluations each")
print(f"a round has {counter.calls / len(rounds):.0f} calls and {counter.waits / len(rounds):.0f} waits")
print(f"a member's evaluation moves {counter.moved / evaluations.sum() / 1e6:.1f} MB")
