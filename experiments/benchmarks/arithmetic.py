"""Operator calls and host synchronisations per evaluation of SAM on cod, and the limit that its arithmetic sets.

python experiments/benchmarks/arithmetic.py
"""

import time
import warnings

import torch
from timing import SHARED
from torch.utils._python_dispatch import TorchDispatchMode

import torchstock as ts
from torchstock.fitting.fit import fit_models
from torchstock.fitting.internal import Settings

SYNCHRONISING = {"_local_scalar_dense", "nonzero", "equal", "is_nonzero", "item", "_unique2"}


class Counter(TorchDispatchMode):
    """An operation on n numbers counts as n, whether it multiplies, sums or only moves them. Views are free."""

    calls = synchronisations = numbers = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__
        self.synchronisations += name in SYNCHRONISING
        if not func.is_view and "empty" not in name and isinstance(result, torch.Tensor):
            self.calls += 1
            self.numbers += (args[0] if name == "sum" else args[3] if name == "index_add_" else result).numel()
        return result


def cached_rate():
    """Numbers per second of a multiply-add that stays in the cache."""
    rows, start = torch.rand(3, 30_000, dtype=torch.float64).unbind(), time.process_time()
    for _ in range(20_000):
        rows[0].addcmul_(rows[1], rows[2])
    return 6e8 / (time.process_time() - start)


torch.set_num_threads(1)
warnings.simplefilter("ignore", ts.TorchstockWarning)
fit = ts.fit(ts.SAM(ts.read_stock(SHARED / "reference/sam/nscod")))
for members in (1, 16, 256, 1024):
    batch, rounds = fit.simulate(members, seed=1), []
    with Counter() as counter:
        found = fit_models([batch], Settings(False), torch.device("cpu"), lambda *_, **__: rounds.append(1))  # noqa: B023
    print(
        f"{members} members: {len(rounds)} evaluations of the batch, {found.summary()['evaluations'].mean():.1f} a "
        f"member; each {counter.calls / len(rounds):.0f} calls, {counter.synchronisations / len(rounds):.0f} waits"
    )
each, rate = counter.numbers / members, cached_rate()
print(
    f"{each / 1e6:.1f} million operations a replicate, at {rate / 1e9:.1f} billion a second: {1e3 * each / rate:.1f} ms"
)
