"""Every example in the README and the docs is run, page by page, in a folder that looks like a checkout.

A comment on the line above a block says what it is:

    <!-- file: NAME -->        a file, which the later examples can read
    <!-- output -->            lines that the example before it prints; numbers must agree to their last digit
    <!-- not run: WHY -->      such as a command that installs something

A picture `![...](pictures/NAME.png)` is the last figure that was drawn before it. With TORCHSTOCK_RENEW_DOCS=1, this
test writes the pictures, and the outputs that no longer hold, into the docs.
"""

import os
import re
import shlex
import shutil
import subprocess
import sysconfig
from decimal import Decimal
from pathlib import Path

import pytest
from matplotlib import pyplot
from PIL import Image

from tests.support.commands import run
from torchstock.report.section import Section

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PART = re.compile(
    r"^(?:<!-- (?P<mark>file|output|not run):? ?(?P<detail>.*?) ?-->\n)?```(?P<language>\w*)\n(?P<text>(?s:.*?))^```"
    r"|^!\[.*\]\((?P<picture>(?:docs/)?pictures/[\w-]+\.png)\)",
    re.MULTILINE,
)
NUMBER = re.compile(r"[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
IS_RENEWING = bool(os.environ.get("TORCHSTOCK_RENEW_DOCS"))


def run_commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True) or [None]
        if program == "make":  # which is what runs this test
            assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
        elif program is not None:
            assert program == "torchstock" and run(*arguments) == 0, line


def is_same_line(stated, printed):
    if NUMBER.sub("#", stated).split() != NUMBER.sub("#", printed).split():
        return False
    for one, other in zip(NUMBER.findall(stated), NUMBER.findall(printed), strict=True):
        wanted = Decimal(one.replace(",", ""))
        # Rounding may tip the last digit of a measurement, but a count or a year is exact.
        is_exact = one.isdigit()
        last_digit = 0 if is_exact else Decimal(1).scaleb(wanted.as_tuple().exponent)
        if abs(Decimal(other.replace(",", "")) - wanted) > last_digit:
            return False
    return True


def unprinted(stated, printed):
    """The stated lines that are not among the printed ones, in order. "..." stands for any lines."""
    remaining = iter(printed.splitlines())
    lines = [line for line in stated.splitlines() if line.strip() not in ("", "...")]
    return [line for line in lines if not any(is_same_line(line, each) for each in remaining)]


def save_picture(path):
    path.parent.mkdir(exist_ok=True)
    pyplot.gcf().savefig(path, dpi=80)
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


@pytest.fixture
def checkout(tmp_path, monkeypatch, request):
    shutil.copytree(ROOT / "torchstock/examples", tmp_path / "torchstock/examples")
    monkeypatch.chdir(tmp_path)
    # The report's own tests look at its figures.
    monkeypatch.setattr(Section, "draw", lambda *_, **__: None)
    if not IS_RENEWING:
        request.getfixturevalue("quick_plots")
    yield
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning", "ignore:More than 20 figures")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_print_what_the_page_says(page, checkout, capsys):
    names = {"__name__": "example"}
    source = page.read_text(encoding="utf-8")
    renewed = []
    for part in PART.finditer(source):
        text = part["text"]
        if part["picture"]:
            assert pyplot.get_fignums(), f"no example draws {part['picture']}"
            if IS_RENEWING:
                save_picture(page.parent / part["picture"])
        elif part["mark"] == "file":
            Path(part["detail"]).write_text(text, encoding="utf-8")
        elif part["mark"] == "output":
            printed = capsys.readouterr().out
            if IS_RENEWING and (not text.strip() or unprinted(text, printed)):
                renewed.append((part.span("text"), "".join(f"{x.rstrip()}\n" for x in printed.strip("\n").split("\n"))))
            else:
                assert text.strip() and unprinted(text, printed) == [], printed
        elif part["mark"] == "not run" or part["language"] == "r":
            continue
        elif part["language"] in ("python", "sh"):
            capsys.readouterr()
            if part["language"] == "sh":
                run_commands(text)
            else:
                exec(compile(text, page.name, "exec"), names)
        else:
            assert part["language"] in ("text", "math"), f"a {part['language']} example needs a file name, to be used"
    for (start, end), printed in reversed(renewed):
        source = source[:start] + printed + source[end:]
        page.write_text(source, encoding="utf-8")


@pytest.mark.slow
def test_the_examples_in_r_run(checkout, monkeypatch):
    if shutil.which("Rscript") is None:
        pytest.skip("R is not installed")
    parts = PART.finditer((ROOT / "docs/from-r.md").read_text(encoding="utf-8"))
    code, output = (part["text"] for part in parts if part["mark"] is None and part["language"] in ("r", "text"))
    Path("example.R").write_text(code)
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    printed = subprocess.run(["Rscript", "example.R"], capture_output=True, text=True, check=True).stdout
    assert unprinted(output, printed) == [], printed


def test_a_stated_number_that_is_wrong_is_noticed():
    printed = "ssb 2024   320,320.4\nrho -0.0144\n"
    assert unprinted("ssb 2024 320,320\n...\nrho -0.014", printed) == []
    assert all(unprinted(line, printed) for line in ("ssb 2023 320,320", "ssb 2024 320,330", "rho 0.014", "f -0.014"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
