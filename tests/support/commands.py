import pytest

from torchstock.cli import main


def run(*arguments):
    """The exit status of a command, run in this process."""
    with pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    return stopped.value.code
