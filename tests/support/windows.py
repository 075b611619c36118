"""What Windows does differently, emulated."""

import errno
import os
from pathlib import Path


def open_in_excel(monkeypatch, locked):
    """Such a file can be neither renamed, replaced nor removed."""

    def refusing(operation):
        def guarded(*paths):
            if locked in [Path(path) for path in paths if isinstance(path, str | Path)]:
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
            return operation(*paths)

        return guarded

    monkeypatch.setattr(Path, "replace", refusing(Path.replace))
    monkeypatch.setattr(Path, "unlink", refusing(Path.unlink))


def contents(folder):
    """Every file in it, hidden ones too."""
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
