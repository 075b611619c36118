import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchstock as ts
from tests.support.stocks import EXAMPLE, edit

pytestmark = pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
STOCK = ts.read_stock(EXAMPLE)
CFG = (EXAMPLE / "model.cfg").read_text()


def from_text(tmp_path, text, name="model.cfg"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return ts.SAM(STOCK, tmp_path / name)


def test_toml_python_and_cfg_describe_the_same_model(tmp_path):
    toml = 'fbar = [3, 5]\n[fleets.CATCH]\nf_states = [1, 2, 3, 4, "5-7"]\nsd = [1, "2-7"]\n'
    python = ts.SAMConfig(fbar=(3, 5), fleets={"catch": ts.FleetConfig(f_states=[1, 2, 3, 4, "5-7"], sd=[1, "2-7"])})
    assert from_text(tmp_path, toml, "model.toml").config == ts.SAM(STOCK, python).config == ts.SAM(STOCK).config


def test_the_defaults():
    config = ts.SAM(STOCK, ts.SAMConfig()).config
    assert config.fleets["catch"].f_states == [1, 2, 3, 4, 5, "6-7"]
    assert config.fleets["Spring"].catchability == [1, 2, 3, "4-5"]
    assert (config.process_sd, config.fleets["Autumn"].sd, config.fbar) == ([1, "2-7"], ["1-4"], [3, 5])


def test_labels_share_a_parameter_between_fleets(tmp_path):
    model = from_text(
        tmp_path, '[fleets.Spring]\nsd = { 1-5 = "both" }\n[fleets.Autumn]\nsd = { 1-4 = "both" }', "a.toml"
    )
    assert "log observation sd, Spring ages 1-5 and Autumn ages 1-4" in model.theta.meanings


def test_parameter_settings(tmp_path):
    text = '[parameters]\n"logSdLogN[1]" = { fix = -5 }\nitrans_rho = { lower = 0, prior = [1, 2] }\n'
    model = from_text(tmp_path, text + '"logFpar[1]" = { tie = "logFpar[0]" }\n', "a.toml")
    model.config.write(tmp_path / "b.toml")
    for theta in (model.theta, ts.SAM(STOCK, tmp_path / "b.toml").theta):
        assert [name for name, free in zip(theta.names, theta.free()[0], strict=True) if not free] == [
            "logFpar[1]",
            "logSdLogN[1]",
        ]
        assert (theta.unpack()["logSdLogN"][0, 1], theta.lower[0, -1], theta.prior_sd[0, -1]) == (-5, 0, 2)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("keyVarLogP", "0"),
        ("initState", "2"),
        ("stockWeightModel", "3"),
        ("keyLogFmu", "0"),
        ("fecundityScaling", "NA"),
        ("mortalityModelMeanStructure", "0"),
        ("stockRecruitmentModelCode", "90"),
        ("keyBiomassTreat", "-1 7 -1"),
        ("somethingNew", "1"),
    ],
)
def test_an_unsupported_setting_is_refused_by_name(tmp_path, name, value):
    with pytest.raises(ts.InputError, match=rf"model.cfg, line \d+: .?\${name}.*support"):
        from_text(tmp_path, f"{CFG}${name}\n{value}\n")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("  4  5  6  6 -1 -1 -1\n", "", r"line 14: \$keyLogFpar has 2 row\(s\) but needs 3"),
        ("  4  5  6  6 -1 -1 -1", "  4  5  6  6 -1 -1", r"line 17: \$keyLogFpar has 6 value"),
        ("  4  5  6  6 -1 -1 -1", "  4  5  6  6 -1 -1 -1 -1", r"line 17: \$keyLogFpar has 8 value"),
        ("  4  5  6  6", "  4  5  7  7", "skips the number 6"),
        ("  4  5  6  6 -1", "  4  5  6  6  7", "only at ages that its fleet lacks"),
        ("  4  5  6  6", "  4  five  6  6", "line 17.*FIVE"),
        ("$maxAge\n 7", "$maxAge\n 8", "must be 7"),
        (" 3 5\n", " 3 9\n", r"line 22: \$fbarRange"),
        ("  3  3  3  3", "  3  3  3 -1", "Autumn has observations without an sd"),
        (
            "$corFlag\n 2",
            '$obsCorStruct\n"ID" "AR" "ID"\n$keyCorObs\n' + "NA NA NA NA NA NA\n" * 3,
            r"\$keyCorObs of Spring",
        ),
        ("$corFlag\n 2", "$corFlag\n 2\n$corFlag\n 1", "already given on line 12"),
    ],
)
def test_a_faulty_cfg_is_explained(tmp_path, old, new, message):
    with pytest.raises(ts.InputError, match=message):
        from_text(tmp_path, CFG.replace(old, new))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nfbarr = [1, 2]", "line 2: fbarr is not a supported setting; did you mean fbar"),
        ("[fleets.Winter]", "no fleet 'Winter'"),
        ('[fleets.Spring]\nsd = ["1-3"]', "line 2: sd of Spring leaves out age 4-5"),
        ('[fleets.Spring]\nsd = ["1-3", "3-5"]', "age 3 twice"),
        ('[fleets.Spring]\nf_states = ["1-5"]', "applies to fleets of kind catch"),
        ("[fleets.Spring]\nerror_structure = 15", "matrices.csv"),
        ('recruitment = "spline"', "not supported"),
        ("recruitment_breaks = [2000]", "constant recruitment only"),
        ("[parameters]\nlogQ = { fix = 1 }", "no parameter logQ"),
        ("fbar = [1, ", "not valid TOML"),
        ("fbar = " + "[" * 5000, "nested too deeply"),
    ],
)
def test_a_faulty_toml_is_explained(tmp_path, text, message):
    with pytest.raises(ts.InputError, match=message):
        from_text(tmp_path, text, "model.toml")


def test_a_biomass_index_is_read_from_sam_s_files(folder):
    edit(folder / "survey.dat", lambda lines: [*lines, "Eggs", "2000 2002", "1 1 0 0", "-1 -1", "1 5", "2 12", "1 7"])
    (folder / "model.cfg").write_text("$keyBiomassTreat\n-1 -1 -1 5\n$fbarRange\n3 5\n")
    stock = ts.read_stock(folder)
    assert stock.fleet("eggs").values[-1].tolist() == [5, 6, 7]
    assert ts.SAM(stock).config.fleets["Eggs"].index_of == "tsb"


WORDS = st.sampled_from(
    ["", "-1", "0", "1", "3", "7", "99999999999", "1.5", "1e400", "NA", '"AR"', "$corFlag", "$keyVarF", "\n", "#", "$"]
)


@given(st.lists(st.tuples(st.integers(0, 10_000), WORDS), min_size=1, max_size=4))
def test_any_damaged_cfg_gives_a_model_or_our_error(tmp_path, changes):
    tokens = CFG.replace("\n", " \n ").split(" ")
    for place, word in changes:
        tokens[place % len(tokens)] = word
    with contextlib.suppress(ts.InputError):
        assert len(from_text(tmp_path, " ".join(tokens)).theta.names) > 0


VALUES = st.sampled_from(
    [
        "1",
        "true",
        '"ar"',
        '"1-7"',
        "[]",
        "[1, 2]",
        '["1-7"]',
        '["1-5"]',
        "[[1]]",
        "{}",
        "{ 1-7 = 0 }",
        "{ a = [1] }",
        '{ 2000 = "x" }',
        "{ logFpar = { prior = 1 } }",
        '{ logFpar = { fix = "a" } }',
        "1.5",
        "1979-05-27",
    ]
)


@given(
    st.dictionaries(st.sampled_from(list(vars(ts.SAMConfig()))), VALUES, max_size=1),
    st.sampled_from(["catch", "Spring"]),
    st.dictionaries(st.sampled_from(list(vars(ts.FleetConfig()))), VALUES, max_size=2),
)
def test_any_toml_gives_a_model_or_our_error(tmp_path, top, fleet, own):
    lines = [
        *(f"{key} = {x}" for key, x in top.items()),
        f"[fleets.{fleet}]",
        *(f"{key} = {x}" for key, x in own.items()),
    ]
    with contextlib.suppress(ts.InputError):
        assert len(from_text(tmp_path, "\n".join(lines), "model.toml").theta.names) > 0
