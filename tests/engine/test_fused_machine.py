"""The kernels as machine code: lanes, other processors, the cache, threads, and the choice of a back end."""

import re
import struct
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import llvmlite.binding as llvm
import pytest
import torch

import torchstock as ts
from tests.support.commands import run
from tests.support.kernels import Bent, evaluated, shaken
from tests.support.marks import slow
from tests.support.models import Level, level_series
from tests.support.stocks import CATCHES, tiny_stock
from torchstock.engine import Term
from torchstock.engine.autodiff.terms import ChangeOfVariables, Latent
from torchstock.engine.fused import machine, problem, skyline
from torchstock.engine.fused.emitter import Array, Module
from torchstock.engine.fused.flow_kernel import write_flows
from torchstock.engine.fused.kernel import write_kernel
from torchstock.engine.fused.terms import write_term
from torchstock.engine.laplace import backends
from torchstock.engine.laplace.joint import TermPlan
from torchstock.engine.laplace.marginal import Laplace

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")


def assert_identical(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


class Wells(ts.Model):
    """A chain of states in wells, whose data alone set how hard its mode is to find. No torch operator rounds here."""

    def __init__(self, states, depth, quartic):
        states = torch.tensor(states, dtype=torch.float64)[:, None, None] * torch.linspace(1, 2, 6)[:, None]
        super().__init__({"pull": 0.5}, states, {"depth": torch.tensor(depth), "quartic": torch.tensor(quartic)})

    def terms(self, theta):
        x = self.latent[:, 0]
        pull = theta["pull"][:, None].expand(-1, 5)
        well = Term(
            lambda x, depth, quartic: quartic * (x**4 + x.cosh() - 1) - depth * x**2, x, self.depth, self.quartic
        )
        return [well, Term(lambda x, before, pull: pull * (x - before) ** 2, x[1:], x[:-1], pull)]


# Each is the start, the depth and the quartic's weight.
MEMBERS = {
    "easy": (1.0, 3.0, 1.0),
    "damped at first": (0.01, 3.0, 1.0),
    "slow": (40.0, 3.0, 1.0),
    "on a saddle": (0.0, 3.0, 1.0),
    "without a minimum": (1.0, 3.0, 0.0),
    "overflowing": (1e200, 3.0, 1.0),
    "NaN": (1.0, torch.nan, 1.0),
}


def wells(names):
    return Wells(*zip(*(MEMBERS[name] for name in names), strict=True))


def row(results, place):
    return {name: values[place] for name, values in results.items()}


def test_a_member_gets_the_same_bits_beside_any_others_and_in_any_lane():
    alone = {name: row(evaluated(wells([name]), "fused"), 0) for name in MEMBERS}
    assert [bool(own["value"].isfinite()) for own in alone.values()] == [True] * 3 + [False] * 4
    # Seven kinds, and so in turn each is in every lane.
    mixed = list(MEMBERS) * 8 + ["easy"]
    for names in [mixed, *([one, other] for one in MEMBERS for other in MEMBERS)]:
        together = evaluated(wells(names), "fused")
        for place, name in enumerate(names):
            assert_identical(row(together, place), alone[name])


def test_a_stock_gets_the_same_bits_beside_hopeless_ones():
    batch = shaken(ts.SAM(tiny_stock()), 11)
    batch.observed = batch.observed.expand(11, -1).clone()
    expected = evaluated(batch, "fused")
    batch.observed[1::3] *= 1e200
    batch.observed[2::3] += 30
    found = evaluated(batch, "fused")
    assert found["value"][1::3].isnan().all()
    assert_identical(row(found, slice(0, None, 3)), row(expected, slice(0, None, 3)))


@cache
def machine_with(lanes):
    return machine.Machine(lanes)


@pytest.mark.parametrize("build", [lambda: wells(list(MEMBERS) * 2), *slow(lambda: shaken(ts.SAM(tiny_stock()), 11))])
def test_four_lanes_give_the_same_bits_as_eight(build, monkeypatch):
    results = []
    for lanes in (4, 8):
        monkeypatch.setattr(problem, "machine", partial(machine_with, lanes))
        results.append(evaluated(build(), "fused"))
        assert machine_with(lanes).seconds > 0
    assert_identical(*results)


def outside_symbols(code):
    """The undefined ones of a 64-bit little-endian ELF object."""
    assert code[:6] == b"\x7fELF\x02\x01"
    (first_section,) = struct.unpack_from("<Q", code, 0x28)
    (count,) = struct.unpack_from("<H", code, 0x3C)
    # Each is its kind, offset, size and the section with its names.
    sections = [struct.unpack_from("<4xI16xQQI", code, first_section + 64 * number) for number in range(count)]
    _, offset, size, link = next(section for section in sections if section[0] == 2)
    names = code[sections[link][1] :]
    symbols = struct.iter_unpack("<I2xH16x", code[offset : offset + size])
    return {names[name : names.index(0, name)].decode() for name, section in symbols if name and not section}


def everything(lanes):
    def function(x, y):
        return (x**y).lgamma() + (x * y).sin().atan() + x.erf().round() + (x * y).sqrt().log1p().expm1().floor()

    module = Module(lanes)
    weight = torch.ones(1, 1, dtype=torch.float64, requires_grad=True)
    write_term(module, "term", TermPlan(Term(function, Latent(torch.arange(2)), weight)).derivatives, False)
    write_kernel(module, "kernel")
    skyline.write_functions(module, "band", usual=4)
    write_flows(module, "flows")
    return module


# The back end is told ELF for every system, as llvmlite itself does for Windows, so that one reader serves.
TARGETS = [
    ("aarch64-unknown-linux-gnu", "generic", set()),
    ("x86_64-unknown-linux-gnu", "x86-64", set()),
    # Large frames are probed there, by a function of ntdll.dll, which every process has.
    *slow(("x86_64-pc-windows-msvc-elf", "haswell", {"__chkstk"})),
    *slow(("x86_64-pc-windows-msvc-elf", "x86-64", {"__chkstk"})),
    *slow(("aarch64-unknown-linux-gnu", "apple-m1", set())),
]


@pytest.mark.parametrize(("triple", "processor", "allowed"), TARGETS)
def test_other_processors_get_code_that_needs_no_library(triple, processor, allowed):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        target = llvm.Target.from_triple(triple).create_target_machine(processor, opt=2, jit=True)
    except RuntimeError:
        pytest.skip(f"this llvmlite was built without {triple}")
    needed = outside_symbols(machine.object_code(everything(4), target))
    assert needed <= allowed

    calling = Module(4)
    with calling.function("calls", Array) as function:
        function.arguments[0][0] = function.arguments[0][0]._intrinsic("exp")
    assert "exp" in outside_symbols(machine.object_code(calling, target))


class Pointing(Level):
    def __init__(self, index, kind):
        self.pointing = partial(kind, torch.square, Latent(torch.tensor([0, index])))
        super().__init__(level_series(1, 10))

    def terms(self, theta):
        return [*super().terms(theta), self.pointing()]


@pytest.mark.parametrize("index", [-1, -11, 10, 2**32])
@pytest.mark.parametrize("kind", [Term, ChangeOfVariables])
@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_an_index_outside_the_latent_values_is_refused(index, kind, backend):
    with pytest.raises(ts.InputError, match="points outside the 10 latent values"):
        ts.fit(Pointing(index, kind), backend=backend)


def test_an_operation_that_cannot_be_emitted_is_left_to_torch_and_named_once():
    backends._say_once.cache_clear()
    model = Bent(lambda x: (x / 3).asin())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [evaluated(model, "auto") for _ in range(2)]
    (warning,) = caught
    assert re.search("torch's own operators.*lack the operation asin", str(warning.message))
    assert_identical(results[1], evaluated(model, "torch"))
    with pytest.raises(ts.InputError, match="lack the operation asin; choose the backend auto"):
        ts.fit(model, backend="fused")


def test_without_llvmlite_torch_does_the_work(monkeypatch):
    backends._say_once.cache_clear()
    monkeypatch.setitem(sys.modules, "torchstock.engine.fused.problem", None)
    model = Level(level_series(1))
    with pytest.warns(ts.TorchstockWarning, match="llvmlite cannot be loaded"):
        assert_identical(evaluated(model, "auto"), evaluated(model, "torch"))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.npz"
    ts.fit(ts.Production(ts.read_catches(CATCHES), estimator="state-space")).save(path)
    return path


def test_a_backend_that_does_not_exist_is_refused(saved, capsys):
    fit = ts.load(saved)
    for work in (partial(ts.fit, fit.model), partial(ts.studies.retro, fit, 1)):
        with pytest.raises(ts.InputError, match=r"backend is 'fast'.*auto, fused, torch"):
            work(backend="fast")
    for command in (["fit", CATCHES, "--model", "schaefer"], ["study", "retro", saved]):
        assert run(*command, "--backend", "fast") == 2
        assert "backend is 'fast'" in capsys.readouterr().err


@pytest.fixture
def used(monkeypatch):
    """The back ends that have solved an inner problem."""
    names = set()

    def watched(owner, method, name):
        original = getattr(owner, method)
        monkeypatch.setattr(owner, method, lambda *arguments: names.add(name) or original(*arguments))

    watched(problem.FusedProblem, "solve", "fused")
    watched(Laplace, "_by_torch", "torch")
    return names


@pytest.mark.parametrize(("backend", "expected"), [("torch", "torch"), ("auto", "fused")])
@pytest.mark.parametrize("command", ["fit", "retro", "selftest", *slow("jitter", "residuals", "search")])
def test_the_chosen_backend_does_all_the_work(command, backend, expected, saved, used):
    fit = ["fit", CATCHES, "--model", "schaefer", "--set", "estimator=state-space", "--starts", 2]
    commands = {
        "fit": fit,
        "search": [*fit, "--pattern", 1],
        "residuals": ["study", "residuals", saved],
        "retro": ["study", "retro", saved, "--peels", 1],
        "selftest": ["study", "selftest", saved, "--replicates", 2],
        "jitter": ["study", "jitter", saved, "--starts", 2],
    }
    assert run(*commands[command], "--backend", backend) == 0
    assert used == {expected}


def write_doubling(module, prefix):
    with module.function(f"{prefix}_run", Array) as function:
        function.arguments[0][0] *= 2.0


def is_compiled_anew():
    """By a new compiler, whose code is then tried."""
    written = []
    compiler = machine.Machine(4)
    (address,) = compiler.addresses("doubling", lambda *given: written.append(write_doubling(*given)), ["run"])
    numbers = torch.arange(4, dtype=torch.float64)
    problem._EVALUATE(address)(numbers.data_ptr())
    assert numbers.tolist() == [0, 2, 4, 6]
    return bool(written)


@pytest.fixture
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHSTOCK_CACHE", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


DAMAGE = {
    "emptied": lambda code: b"",
    "cut short": lambda code: code[:-100],
    "one bit": lambda code: code[:100] + bytes([code[100] ^ 1]) + code[101:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_code_is_compiled_and_kept_again(damage, cache_folder):
    assert [is_compiled_anew(), is_compiled_anew()] == [True, False]
    (file,) = cache_folder.iterdir()
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [is_compiled_anew(), is_compiled_anew()] == [True, False]


def test_a_cache_that_cannot_be_written_does_no_harm(cache_folder):
    cache_folder.write_text("a file is in the way")
    assert [is_compiled_anew(), is_compiled_anew()] == [True, True]
    cache_folder.unlink()

    is_compiled_anew()
    (file,) = cache_folder.iterdir()
    file.unlink()
    file.mkdir()
    assert [is_compiled_anew(), is_compiled_anew()] == [True, True]
    assert list(cache_folder.iterdir()) == [file]


@pytest.mark.skipif(sys.platform == "win32", reason="folders have no such mode there")
def test_code_is_not_taken_from_a_folder_that_others_can_write_to(cache_folder):
    is_compiled_anew()
    cache_folder.chmod(0o777)
    assert is_compiled_anew()


def test_threads_that_start_together_share_one_compiler(monkeypatch):
    def slowly_made():
        threading.Event().wait(0.05)
        return object()

    monkeypatch.setattr(machine, "_only_machine", cache(slowly_made))
    with ThreadPoolExecutor(2) as pool:
        one, other = pool.map(lambda _: machine.machine(), range(2))
    assert one is other


def test_threads_that_fit_at_once_get_what_each_gets_alone(monkeypatch):
    jobs = [(Level(level_series(9, seed=seed)), "fused") for seed in range(2)]
    jobs += [(Bent(torch.tanh, 9), "fused"), (Level(level_series(2)), "torch")]
    together = threading.Barrier(len(jobs))

    def fitted(model, backend):
        return ts.fit(model, backend=backend, max_evaluations=25).parameters()

    def fitted_together(job):
        together.wait(60)
        return fitted(*job)

    # A new compiler, so that they also load their code at once.
    monkeypatch.setattr(machine, "_only_machine", cache(machine.Machine))
    with ThreadPoolExecutor(len(jobs)) as pool:
        tables = list(pool.map(fitted_together, jobs))
    for job, table in zip(jobs, tables, strict=True):
        assert table.equals(fitted(*job))
