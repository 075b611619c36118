"""What a worker says of files, and what it writes for a form. It is called here in the tests' own process."""

import json
import re
import shutil
import tomllib
from pathlib import Path

import pytest

import torchstock as ts
from torchstock.advice.option_settings import settings_beside
from torchstock.errors import InputError
from torchstock.families import CHOICES
from torchstock.web.tasks import TASKS
from torchstock.web.worker import confinement
from torchstock.web.worker.configuring import configure
from torchstock.web.worker.inspecting import inspect
from torchstock.web.worker.locating import file_names, locate
from torchstock.workflow.building import build
from torchstock.workflow.folders import start_folder
from torchstock.workflow.options import EXAMPLES

confinement.install()


@pytest.fixture
def cod(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.chdir(tmp_path / "scratch")
    return Path(shutil.copytree(EXAMPLES / "simulated_cod", "cod"))


def change_line(path, number, change):
    lines = path.read_text().split("\n")
    lines[number - 1] = change(lines[number - 1])
    path.write_text("\n".join(lines))


def grid_of(findings):
    return {row["name"]: (row["exists"], row["is_sound"], row["agrees"]) for row in findings["rows"]}


def test_the_grid_tells_the_three_kinds_of_fault_apart(cod):
    (cod / "nm.dat").unlink()
    change_line(cod / "mo.dat", 9, lambda line: "7 " + line.split(None, 1)[1])
    change_line(cod / "sw.dat", 3, lambda line: " ".join(str(int(year) + 1) for year in line.split()))
    findings = inspect(cod)
    grid = grid_of(findings)
    assert grid["cn.dat"] == (True, True, True)
    assert grid["nm.dat"] == (False, None, None)
    assert grid["mo.dat"] == (True, False, None)
    assert grid["sw.dat"] == (True, True, False)
    assert grid["model.cfg"] == (True, None, None)
    places = {(problem["file"], problem["line"]) for problem in findings["problems"]}
    assert places == {("nm.dat", None), ("mo.dat", 9), ("sw.dat", 3)}


def test_the_inputs_are_the_files_that_are_read(cod):
    (cod / "notes.md").write_text("Read me")
    findings = inspect(cod)
    assert findings["problems"] == []
    assert findings["inputs"] == sorted(path.name for path in (EXAMPLES / "simulated_cod").iterdir())
    assert "notes.md" in findings["others"]


def test_a_file_that_is_opened_in_another_letter_case_is_an_input(cod, monkeypatch):
    """As on Windows and macOS, TIME can be opened, but the folder lists only time."""
    gadget = Path(shutil.copytree(EXAMPLES / "simulated_gadget", "gadget"))
    listed = file_names(gadget)
    (gadget / "TIME").write_bytes((gadget / "time").read_bytes())
    (gadget / "main").write_text(re.sub(r"timefile\s+time", "timefile TIME", (gadget / "main").read_text()))
    monkeypatch.setattr("torchstock.web.worker.inspecting.file_names", lambda _: listed)
    findings = inspect(gadget)
    assert "time" in findings["inputs"]
    assert grid_of(findings)["time"] == (True, True, True)


@pytest.mark.parametrize("target", ["../../{}", "..\\..\\{}", "{folder}/{}"])
def test_a_gadget_file_cannot_name_one_outside(cod, tmp_path, target):
    gadget = Path(shutil.copytree(EXAMPLES / "simulated_gadget", "gadget"))
    (gadget / "time").rename(tmp_path / "time")
    main = (gadget / "main").read_text().split("\n")
    line = next(number for number, text in enumerate(main, 1) if text.startswith("timefile"))
    answers = []
    for name in ("time", "absent"):
        change_line(gadget / "main", line, lambda _, name=name: "timefile " + target.format(name, folder=tmp_path))
        answers.append(inspect(gadget)["problems"])
        if name == "time":
            ts.read_gadget(gadget)  # as the command line may
    assert answers[0] == answers[1]
    assert [(each["file"], each["line"]) for each in answers[0]] == [("main", line)]
    assert "outside the assessment" in answers[0][0]["text"]


def test_gadget_starts_from_the_chosen_parameter_file(cod):
    gadget = Path(shutil.copytree(EXAMPLES / "simulated_gadget", "gadget"))
    (gadget / "assessment.json").write_text(json.dumps({"parameters": "params.true"}))
    findings = inspect(gadget)
    assert findings["command"] == "torchstock fit gadget --parameters gadget/params.true"
    assert "params.true" in findings["inputs"] and "params.in" not in findings["inputs"]


def test_a_study_is_offered_for_the_models_that_the_manual_gives():
    manual = (Path(__file__).resolve().parents[2] / "docs/studies.md").read_text(encoding="utf-8")
    rows = manual.partition("| Study | Needs | Takes |\n")[2].partition("\n\n")[0].splitlines()
    takes = {study: row.split("|")[3] for row in rows for study in re.findall(r"`(\w+)`", row.split("|")[1])}
    assert len(set(takes) & set(TASKS)) > 8
    for study in set(takes) & set(TASKS):
        for name, (family, _) in CHOICES.items():
            is_taken = (f"`{family.name}`" in takes[study]) != ("all but" in takes[study])
            assert (name in TASKS[study].families) == is_taken, (study, name)


def test_an_index_file_and_the_settings_cannot_name_one_outside(cod, tmp_path):
    for key in ("data", "config", "parameters"):
        (cod / "assessment.json").write_text(json.dumps({key: "../../cn.dat"}))
        assert "no file of this assessment" in inspect(cod)["problems"][0]["text"]
    (cod / "cn.dat").rename(tmp_path / "cn.dat")
    (cod / "index.txt").write_text("Files\n1\n../../cn.dat\ncw.dat\nsw.dat\nnm.dat\nmo.dat\nsurvey.dat\n")
    (cod / "assessment.json").write_text(json.dumps({"data": "index.txt"}))
    (problem,) = inspect(cod)["problems"]
    assert (problem["file"], problem["line"]) == ("index.txt", 3)


def test_regrouping_changes_one_row_of_a_cfg_and_keeps_its_comments(cod):
    before = (cod / "model.cfg").read_text().split("\n")
    answer = configure(cod, {"f_states:0:4": "4"})
    after = answer["text"].split("\n")
    assert answer["changed"] == ["keyLogFsta"]
    assert [new.split() for old, new in zip(before, after, strict=True) if old != new] == [list("0123333")]


@pytest.mark.parametrize("kind", ["model.cfg", "model.toml", "none"])
def test_every_kind_of_configuration_says_what_the_form_said(cod, kind):
    if kind != "model.cfg":
        (cod / "model.cfg").unlink()
    if kind == "model.toml":
        start_folder(cod)
    shared = next(grid for grid in inspect(cod)["form"]["grids"] if grid["setting"] == "catchability")
    typed = {"catchability:2:1": str(shared["rows"][0]["cells"][0][1]), "catchability_power:1:1": "0"}
    typed |= {"correlation:1": "ar", "recruitment": "ricker", "fbar_first": "2", "process_sd:0:7": "9"}
    answer = configure(cod, typed)
    (cod / answer["file"]).write_text(answer["text"])
    design = ts.SAM(ts.read_stock(cod)).design
    _, spring, autumn = design.fleets
    assert autumn.keys["catchability"][1] == spring.keys["catchability"][1] != spring.keys["catchability"][2]
    assert (spring.correlation, autumn.correlation) == ("ar", "independent")
    assert spring.keys["catchability_power"] == {1: 0}
    assert (design.recruitment, design.fbar[0]) == ("ricker", 2)
    assert list(design.process_sd.values()) == [0, 1, 1, 1, 1, 1, 2]
    assert ("#" in answer["text"]) == (kind != "none")


def test_the_starting_text_keeps_the_settings_of_a_saved_r_fit(cod, reference):
    folder = Path("herring")
    (folder / "run").mkdir(parents=True)
    shutil.copyfile(reference / "sam/ices/wbss2026/run/model.RData", folder / "run/model.RData")
    findings = inspect(folder)
    (folder / findings["config_file"]).write_text(findings["starting_text"])
    located = locate(folder)
    assert located.options.config is not None
    (saved,) = build(located.path, located.options).models
    original = ts.SAM(ts.read_stock(located.path))
    assert saved.theta.names == original.theta.names
    assert saved.theta.fixed.equal(original.theta.fixed)
    assert saved().item() == pytest.approx(original().item(), abs=1e-9)

    (folder / findings["advice_file"]).write_text("")
    assert settings_beside(located.path) is not None


def test_the_starting_text_of_another_model_has_its_defaults_as_comments(cod):
    (cod / "assessment.json").write_text(json.dumps({"model": "xsa"}))
    text = inspect(cod)["starting_text"]
    assert tomllib.loads(text) == {}
    (cod / "xsa.toml").write_text(re.sub(r"^# (\w+ = )", r"\1", text, flags=re.MULTILINE))
    assert tomllib.loads((cod / "xsa.toml").read_text())["fse"] == 0.5
    assert inspect(cod)["problems"] == []


def test_an_impossible_setting_is_refused_by_name(cod):
    with pytest.raises(InputError, match="fbar"):
        configure(cod, {"fbar_first": "6", "fbar_last": "2"})
    assert configure(cod, {})["changed"] == []


def test_spicts_form_keeps_the_rest_of_its_file(cod):
    folder = Path("hake")
    folder.mkdir()
    shutil.copy(EXAMPLES / "simulated_catches.csv", folder)
    (folder / "spict.toml").write_text("# Agreed in May\nsteps = 4\nalpha = 1.0\n")
    text = configure(folder, {"n": "2", "alpha": "", "prior:logr": "-1.2, 0.5", "prior:logbeta": "none"})["text"]
    assert text.startswith("# Agreed in May")
    assert tomllib.loads(text) == {"steps": 4, "n": 2.0, "priors": {"logr": [-1.2, 0.5], "logbeta": False}}
    assert inspect(folder)["command"] == "torchstock fit hake/simulated_catches.csv --config hake/spict.toml"
