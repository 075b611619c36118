"""Counting operator calls and host synchronisations."""

from torch.utils._python_dispatch import TorchDispatchMode

_SYNCHRONISING = {"_local_scalar_dense", "nonzero", "equal", "is_nonzero", "item", "_unique2"}


class Counter(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = self.synchronisations = self.largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.calls += 1
        self.synchronisations += func.overloadpacket.__name__ in _SYNCHRONISING
        result = func(*args, **(kwargs or {}))
        self.largest = max(self.largest, result.numel() if hasattr(result, "numel") else 0)
        return result


def operators_of(work):
    with Counter() as counter:
        work()
    return counter
