"""The small Gadget folders of the cases, and the means to vary them."""

import shutil

import torchstock as ts


def copy_of(cases, name, tmp_path):
    """One that can be changed."""
    folder = shutil.copytree(cases / "gadget" / name, tmp_path / name, copy_function=shutil.copyfile)
    for each in (folder, *folder.rglob("*/")):
        each.chmod(0o755)
    return folder


def swap(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def scores_of(source):
    """Each component's, of a definition, model, fit or folder."""
    if not isinstance(source, ts.gadget.Definition | ts.Gadget | ts.Fit):
        source = ts.read_gadget(source)
    if isinstance(source, ts.gadget.Definition):
        source = ts.Gadget(source)
    return ts.gadget.table(source, "components").set_index("component")["score"].to_dict()
