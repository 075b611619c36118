"""Every example in the README and the docs is run, page by page, in a folder that looks like a checkout."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from matplotlib import pyplot

from tests.support.commands import run

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(?:<!-- file: (\S+) -->\n)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True) or [None]
        if program == "make":  # which is what runs this test
            assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
        elif program is not None:
            assert program == "torchstock" and run(*arguments) == 0, line


@pytest.mark.filterwarnings("ignore::torchstock.TorchstockWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, quick_plots):
    shutil.copytree(ROOT / "torchstock/examples", tmp_path / "torchstock/examples")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for file, language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if file:
            Path(file).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "sh":
            run_commands(text)
        else:
            assert language in ("text", "math"), f"a {language} example needs a file name, so that it is used"
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
