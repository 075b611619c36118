"""init, check, report, compare and the advice commands."""

import base64
import csv
import hashlib
import io
import shlex
import zipfile
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

import torchstock as ts
from tests.support.commands import run
from tests.support.marks import slow
from tests.support.stocks import CATCHES, EXAMPLE, edit
from tests.test_formats import VERSIONS


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text += text

    def embedded(self, tag, attribute):
        links = (each[attribute] for name, each in self.tags if name == tag)
        return [base64.b64decode(link.partition(",")[2]) for link in links if link.startswith("data:")]


@pytest.fixture
def unpainted_plots(quick_plots, monkeypatch):
    """Figures are built, but not turned into pixels."""
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)


def test_init_writes_the_defaults_and_replaces_nothing(folder, tmp_path, capsys):
    (folder / "model.cfg").unlink()
    default = ts.SAM(ts.read_stock(folder)).config
    assert run("init", folder) == run("check", folder) == 0
    assert ts.SAM(ts.read_stock(folder)).config == default
    edit(folder / "model.toml", lambda lines: ["fbar = [3, 4]" if x.startswith("fbar") else x for x in lines])
    assert run("init", folder) == 2 and "already configures" in capsys.readouterr().err
    assert tuple(ts.SAM(ts.read_stock(folder)).config.fbar) == (3, 4)
    assert run("init", tmp_path / "new") == run("check", tmp_path / "new") == 0
    assert "simulated stock" in capsys.readouterr().out


def test_check_lists_every_problem_at_once(folder, capsys):
    edit(folder / "sw.dat", lambda lines: [*lines[:7], "oops " + lines[7].split(None, 1)[1], *lines[8:]])
    edit(folder / "nm.dat", lambda lines: [*lines[:8], "-1 " + lines[8].split(None, 1)[1], *lines[9:]])
    (folder / "mo.dat").unlink()
    assert run("check", folder) == 2
    said = capsys.readouterr().out
    assert all(each in said for each in ("sw.dat, line 8", "nm.dat", "mo.dat", "3 problem(s)"))


def test_check_notes_a_slipped_decimal_point(folder, capsys):
    edit(folder / "cn.dat", lambda lines: [*lines[:8], "4e9 " + lines[8].split(None, 1)[1], *lines[9:]])
    assert run("check", folder) == 0 and "catch at age 1 in 1993 is over 100 times" in capsys.readouterr().out


def test_a_model_that_was_only_evaluated_gives_no_advice_and_no_other_stock_replaces_it(tmp_path, capsys):
    assert run("fit", EXAMPLE, "--no-optimise", "--out", tmp_path) == 0 and "NOT FITTED" in capsys.readouterr().out
    assert run("advice", "forecast", tmp_path) == 1 and "Nothing was done" in capsys.readouterr().err
    assert run("fit", CATCHES, "--out", tmp_path) == 2 and "would be lost" in capsys.readouterr().err
    assert run("fit", tmp_path, "--out", tmp_path) == 0 and ts.load(tmp_path).summary()["n_parameters"][0] == 15


def test_the_report_is_whole_by_itself_and_names_stay_text(folder, tmp_path):
    for old, new in zip(ts.read_stock(folder).fleets[1:], ("<script>", "=1+1"), strict=True):
        edit(folder / "survey.dat", lambda lines, old=old, new=new: [new if x == old.name else x for x in lines])
    (folder / "advice.toml").write_text("[points]\nfmsy = 0.27\n")
    assert run("report", folder, "--out", tmp_path / "out", "--peels", 1, "--limit", 1e5) == 0
    page = Page(tmp_path / "out/report.html")
    # The autumn survey has no value in the one year of the hindcast.
    assert "Left out" not in page.text and "1 not run, 12 passed" in page.text and "<script>" in page.text
    assert not {"script", "iframe"} & {tag for tag, _ in page.tags}
    assert all(x[key].startswith(("data:", "#")) for _, x in page.tags for key in ("src", "href") if key in x)
    figures = [imread(io.BytesIO(each)) for each in page.embedded("img", "src")]
    assert len(figures) >= 20 and all(each.std() > 0.05 for each in figures)
    cells = {cell for x in page.embedded("a", "href") for row in csv.reader(io.StringIO(x.decode())) for cell in row}
    assert "'=1+1" in cells and not any(cell.startswith("=") for cell in cells)
    assert hashlib.sha256((folder / "cn.dat").read_bytes()).hexdigest() in page.text
    anchors = {f"#{attributes['id']}" for _, attributes in page.tags if "id" in attributes}
    assert {x["href"] for _, x in page.tags if x.get("href", "").startswith("#")} == anchors
    assert "0.27" in page.text.partition("What the forecast assumes")[2]


@pytest.mark.parametrize(
    "source", [EXAMPLE, CATCHES, EXAMPLE.with_name("simulated_mixed"), EXAMPLE.with_name("simulated_gadget")]
)
def test_a_bundle_holds_what_its_command_needs(source, tmp_path, monkeypatch):
    fits = []

    def write_report(fit, page, **_):
        fits.append(fit)
        page.write_text("page")
        return pd.DataFrame(columns=["check", "rule"])

    monkeypatch.setattr(ts, "write_report", write_report, raising=False)
    (tmp_path / "my settings.toml").write_text("fbar = [3, 4]" if source == EXAMPLE else "")
    options = ["--config", tmp_path / "my settings.toml", "--max-evaluations", 1, "--peels", 0]
    run("report", source, *options, "--bundle", "--out", tmp_path / "out")
    with zipfile.ZipFile(tmp_path / "out/report.zip") as bundle:
        bundle.extractall(tmp_path / "elsewhere")
    (tmp_path / "my settings.toml").unlink()
    monkeypatch.chdir(tmp_path / "elsewhere")
    (command,) = (line for line in Path("README.txt").read_text().splitlines() if line.startswith("torchstock "))
    assert str(source.parent) not in command and str(tmp_path) not in command
    run(*shlex.split(command)[1:])
    first, again = fits
    assert again.members == first.members and again.nll[0] == first.nll[0]
    assert again.model.structure() == first.model.structure()
    for line in Path("SHA256SUMS").read_text().splitlines():
        digest, name = line.split("  ")
        assert hashlib.sha256(Path(name).read_bytes()).hexdigest() == digest


@pytest.mark.parametrize(("family", "figures"), [("gadget", 5), *slow(("spict", 5), ("mixed", 2))])
def test_every_family_has_a_report(family, figures, tmp_path, unpainted_plots):
    ts.write_report(ts.load(VERSIONS[-1])[family], tmp_path / "report.html", peels=0)
    assert len(Page(tmp_path / "report.html").embedded("img", "src")) >= figures


@pytest.mark.slow
def test_xsa_has_a_report_with_residuals(tmp_path, unpainted_plots):
    assert run("report", EXAMPLE, "--model", "xsa", "--peels", 0, "--out", tmp_path) == 0
    assert len(Page(tmp_path / "report.html").embedded("img", "src")) >= 3


@pytest.mark.parametrize("family", ["separable", "aspm", "vpa", "effort-vpa", "adapt", "prawn", "length-mixture"])
@pytest.mark.slow
def test_the_other_families_have_a_report_with_refits(family, tmp_path, unpainted_plots):
    ts.write_report(ts.load(VERSIONS[-1])[family], tmp_path / "report.html", peels=1)
    assert Page(tmp_path / "report.html").embedded("img", "src")


def test_a_failed_fit_gets_a_report_that_says_so(tmp_path, unpainted_plots):
    assert run("report", EXAMPLE, "--max-evaluations", 3, "--out", tmp_path) == 1
    assert "DID NOT CONVERGE" in Page(tmp_path / "report.html").text


def test_compare_tests_only_runs_of_the_same_data(folder, example_fit, tmp_path, capsys):
    example_fit.save(saved := tmp_path / "base.npz")
    assert run("compare", EXAMPLE, "--against", config(tmp_path), "--out", tmp_path / "same") == 0
    table = pd.read_csv(tmp_path / "same/comparison.csv")
    assert table["aic"].min() == pytest.approx(example_fit.summary()["aic"][0]) and table["p_value"].min() < 0.05
    edit(folder / "cn.dat", lambda lines: [*lines[:8], "5 " + lines[8].split(None, 1)[1], *lines[9:]])
    assert run("compare", saved, folder, "--out", tmp_path / "other") == 0
    assert "no AIC or test" in capsys.readouterr().err and not (tmp_path / "other/comparison.csv").exists()
    assert (tmp_path / "other/compare.png").exists()
    (change,) = pd.read_csv(tmp_path / "other/changes.csv")["change"]
    assert change.startswith("1 value REVISED in 1993") and change.endswith("to 5")


def config(folder):
    (folder / "other.toml").write_text('[fleets.catch]\nf_correlation = "independent"\n')
    return folder / "other.toml"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("forecast", "--option", "f:0.3"), "cannot be read"), (("closed-loop", "--rule", "trigger=5"), "not supported")],
)
def test_advice_options_that_cannot_be_read(arguments, message, capsys):
    assert run("advice", *arguments, EXAMPLE) == 2 and message in capsys.readouterr().err
