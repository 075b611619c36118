"""What Gadget's source accepts beyond its user guide, against a plainer model that means the same."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from tests.models.gadget.test_processes import FIRST, after_one_step, fleet, model_of, stock
from tests.support.commands import run
from tests.support.gadget import scores_of, swap
from tests.support.stocks import EXAMPLES
from torchstock import gadget

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")


def two_years(path):
    folder = shutil.copytree(EXAMPLES / "simulated_gadget", path)
    swap(folder / "time", "2024", "2014")
    return folder


@pytest.fixture
def folder(tmp_path):
    return two_years(tmp_path / "model")


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return scores_of(two_years(tmp_path_factory.mktemp("plain") / "model"))


@pytest.mark.parametrize(
    ("file", "old", "new", "note"),
    [
        ("fleets", "amount", "haddock function constant #unused\namount", "trawl takes no haddock"),
        ("immature", "refweightfile weights", "refweightfile lost", "refweightfile of immature cannot be read"),
        ("immature", "refweightfile weights", "refweightfile main", "refweightfile of immature cannot be read"),
        ("mature", "doesspawn 0", "doesspawn 0\ndoesstray 0\nistagged 0", "line 32: from istagged on"),
        ("likelihood", "[component]", "[component] name guts weight 0 type stomachcontent a b\n[component]", "guts"),
        ("landings", "2013 1 1 trawl", "1990 1 1 trawl NA\n2013 1 1 trawl", "landings, line 2: this faulty row"),
        ("recruits", "2013 1 1 1", "2031 1 1 1 5\n2013 1 1 1", "2031 is outside"),
        ("area", "size 1", "size (* 2 3)", ""),
        ("immature", "beta #beta", "beta (* #beta (< 1 2 3) (- 1 (> 3 2 2)) (- 1 (= 1 1 2)) (or 5))", ""),
    ],
)
def test_a_lenience_changes_no_score(folder, plain, file, old, new, note):
    swap(folder / file, old, new)
    model = ts.Gadget(ts.read_gadget(folder))
    assert scores_of(model) == pytest.approx(plain, rel=1e-12)
    assert note in " ".join(model.notes())


def test_a_fleet_may_be_named_as_a_stock_and_a_last_heading_be_empty(folder, plain, tmp_path):
    swap(folder / "fleets", "totalfleet trawl", "totalfleet mature")
    swap(folder / "likelihood", "fleetnames trawl", "fleetnames mature")
    (folder / "landings").write_text((folder / "landings").read_text().replace("trawl", "mature"))
    (folder / "likelihood").write_text((folder / "likelihood").read_text() + "\n[component]\n")
    gadget.write_model(ts.read_gadget(folder), tmp_path / "written")
    assert scores_of(tmp_path / "written") == pytest.approx(plain, rel=1e-12)


def test_reference_weights_that_are_needed_must_be_there(folder):
    swap(folder / "immature", "refweightfile weights", "refweightfile lost")
    swap(folder / "immature", "normalparamfile recruits", "normalcondfile recruits")
    (folder / "recruits").write_text("2013 1 1 1 5 15 3 1")
    with pytest.raises(ts.InputError, match=r"line 9: .* no file 'lost'"):
        ts.read_gadget(folder)


def test_a_length_of_maturity_may_be_a_formula(folder):
    swap(folder / "immature", "continuous", "fixedlength")
    found = []
    for length in ("60", "#maturity.l50", "70"):
        (folder / "maturity").write_text(f"maturestocksandratios mature 1 maturitysteps 1 maturitylengths {length}")
        found.append(scores_of(folder))
    assert found[0] == found[1] != found[2]


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("likelihood", "stocknames immature mature", "stocknames mature Mature", "names a stock or a fleet twice"),
        ("fleets", "livesonareas 1", "livesonareas 1 1", "each once"),
        ("landings", "2013 1 1 trawl", "2014 1 1 trawl NA\n2013 1 1 trawl", "line 2: 'NA' is not a number"),
    ],
)
def test_what_gadget_cannot_use_is_still_refused(folder, file, old, new, message):
    swap(folder / file, old, new)
    with pytest.raises(ts.InputError, match=message):
        scores_of(folder)


def test_a_parameter_file_of_another_name_is_pointed_to(folder):
    (folder / "params.true").unlink()
    (folder / "params.in").rename(folder / "refinputfile")
    with pytest.raises(ts.InputError, match="such as refinputfile"):
        ts.read_gadget(folder)


def test_fish_from_a_coarser_grid_are_shared_equally():
    rows = pd.DataFrame({"area": 1, "age": 1, "length": [10, 40], "number": [30, 60], "weight": [1, 2]})
    fish = replace(stock(), initial=gadget.Arrivals(rows, (10, 100, 30)))
    np.testing.assert_allclose(after_one_step(fish), [10, 10, 10, 20, 20, 20, 0, 0, 0])
    np.testing.assert_allclose(after_one_step(fish, column="mean_weight")[:6], [1, 1, 1, 2, 2, 2])


def expected_catch(lengths):
    data = pd.DataFrame([{"year": 2000, "step": 1, "area": "a", "age": "all", "length": "0", "value": 1}])
    labels = {"areas": {"a": [1]}, "ages": {"all": [1]}, "lengths": {str(n): each for n, each in enumerate(lengths)}}
    own = gadget.Component("it", "catchdistribution", 1, data, "pearson", fleets=["boats"], stocks=["fish"], **labels)
    return gadget.table(model_of(stock(), fleets=[fleet("linearfleet", 2.0)], components=[own]), "fits")["expected"]


def test_labels_that_are_narrower_than_the_models_groups_share_their_fish():
    with pytest.warns(ts.TorchstockWarning, match="narrower"):
        found = expected_catch([(low, low + 5) for low in range(10, 100, 5)])
    np.testing.assert_allclose(found, np.repeat(0.5 * FIRST, 2) / 2)
    with pytest.warns(ts.TorchstockWarning, match="group 1 of it holds none"):
        expected_catch([(10, 30), (30, 32), (32, 100)])


def test_a_write_that_fails_can_be_tried_again(folder, tmp_path, monkeypatch):
    def full(changes):
        raise OSError("the disk is full")

    monkeypatch.setattr("torchstock.files._apply", full)
    with pytest.raises(OSError, match="full"):
        gadget.write_model(ts.read_gadget(folder), tmp_path / "written")
    assert not list((tmp_path / "written").iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["write", EXAMPLES / "simulated_cod"], "has no file named main"),
        (["write", "fit.npz", "--parameters", "params.in"], "a saved fit has its own switches"),
        (["aggregate", EXAMPLES / "simulated_gadget", "--samples", "a,,=b.csv"], "needs components and a path"),
    ],
)
def test_the_commands_say_what_is_wrong(arguments, message, tmp_path, capsys):
    assert run("gadget", *arguments, "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err
