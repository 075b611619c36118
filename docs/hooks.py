"""What MkDocs needs beyond the pages: the README as the front page, and the reference of every public name."""

import re
from collections import defaultdict
from functools import reduce
from pathlib import Path

from mkdocs.structure.files import File

import torchstock

ROOT = Path(__file__).resolve().parents[1]
_LINK_OUT_OF_THE_MANUAL = re.compile(r"\[([^\]]+)\]\(\.\./[^)]+\)")


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    # The README lies one folder above the pages.
    moved = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](")
    files.append(File.generated(config, "index.md", content=moved))
    return files


def on_page_markdown(markdown, **_):
    markdown = _LINK_OUT_OF_THE_MANUAL.sub(r"`\1`", markdown)
    return markdown.replace("<!-- reference -->", _reference()) if "<!-- reference -->" in markdown else markdown


def _public_members():
    """By class, those that tests/public.txt promises."""
    members = defaultdict(list)
    for line in (ROOT / "tests/public.txt").read_text(encoding="utf-8").splitlines():
        owner, _, member = line.partition("(")[0].rpartition(".")
        members[owner].append(member)
    return members


def _reference():
    members = _public_members()
    packages = [name for name in dir(torchstock) if name not in torchstock.__all__]
    lines = []
    for path in ([], *([name] for name in packages)):
        package = reduce(getattr, path, torchstock)
        prefix = ".".join(["ts", *path])
        lines.append(f"## {prefix}\n")
        for name in sorted(package.__all__, key=str.casefold):
            item = getattr(package, name)
            lines += [f"::: {item.__module__}.{item.__qualname__}", "    options:"]
            lines += [f"      heading: {prefix}.{name}", f"      members: {members[f'{package.__name__}.{name}']}\n"]
    return "\n".join(lines)
