"""The commands `serve` and `accounts`."""

from __future__ import annotations

import sys
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from torchstock.errors import InputError
from torchstock.web.names import account_name
from torchstock.web.settings import ServerSettings

if TYPE_CHECKING:
    from torchstock.web.accounts import Accounts

app = typer.Typer()
accounts_app = typer.Typer(no_args_is_help=True, help="The accounts of `serve --accounts`. A running server follows.")
app.add_typer(accounts_app, name="accounts")

Folder = Annotated[Path, Argument(help="The folder that holds a folder for each assessment.")]
Name = Annotated[str, Argument(help="The account's name.")]
_EXTRA = ("starlette", "uvicorn", "python_multipart", "dulwich", "argon2", "filelock")
_DEMO = {"simulated-cod": "simulated_cod", "simulated-catches": "simulated_catches.csv"}


def _need_the_extra() -> None:
    if lacking := [name for name in _EXTRA if find_spec(name) is None]:
        raise InputError(f'this command needs the package {lacking[0]}; in the clone, run: pip install ".[web]"')


@app.command()
def serve(
    folder: Folder,
    port: Annotated[int, Option(help="0 takes any free one.")] = ServerSettings.port,
    accounts: Annotated[bool, Option("--accounts", help="For a group: logins and working copies.")] = False,
    browser: Annotated[bool, Option("--open", help="Open it in a browser.")] = False,
    demo: Annotated[bool, Option("--demo", help="Add two simulated stocks, if the folder has no stocks.")] = False,
    workers: Annotated[int, Option(help="Processes for jobs. One is kept for fits.")] = ServerSettings.workers,
    job_minutes: Annotated[float, Option(help="A job is stopped after this time.")] = ServerSettings.job_minutes,
    job_memory_gb: Annotated[float, Option(help="A job is stopped above this.")] = ServerSettings.job_memory_gb,
    upload_mb: Annotated[float, Option(help="The largest upload.")] = ServerSettings.upload_mb,
    public_url: Annotated[str | None, Option(help="The https address of a proxy in front of it.")] = None,
    host: Annotated[str, Option(help="Where to listen, if the proxy is on another computer.")] = ServerSettings.host,
) -> None:
    """Upload, configure, run, compare and review assessments in a browser."""
    _need_the_extra()
    import threading
    import webbrowser

    from torchstock.web.pages.stocks import example_contents
    from torchstock.web.server import listening
    from torchstock.web.shelf import Access

    settings = ServerSettings(folder, host, port, accounts, public_url, workers, job_minutes, job_memory_gb, upload_mb)
    with listening(settings) as server:
        site = server.site
        if demo and not site.shelf.names():
            for name, example in _DEMO.items():
                access = Access(visibility="review")
                site.shelf.create(name, example_contents(example), access, site.local_user, "Start from the example")
        print(f"Serving {site.settings.folder} on {server.address}. Ctrl-C stops it.")
        print(f"Open {server.entrance}", flush=True)
        if browser:
            # Some browsers' commands return only when their window closes.
            threading.Thread(target=webbrowser.open, args=(server.entrance,), daemon=True).start()
        server.run()


def _accounts_of(folder: Path, known: str | None = None) -> Accounts:
    _need_the_extra()
    from torchstock.web.accounts import Accounts

    accounts = Accounts(folder)
    if known is not None and known not in accounts.hashes():
        raise InputError(f"has no account {known}; make it with: torchstock accounts add", folder)
    return accounts


def _password() -> str:
    """Never an option, which other users could read in the list of processes."""
    if sys.stdin.isatty():
        return typer.prompt("Password", hide_input=True, confirmation_prompt=True)
    return sys.stdin.readline().rstrip("\r\n")


@accounts_app.command()
def add(folder: Folder, name: Name) -> None:
    """Make an account. The password is asked for, or read from a pipe."""
    accounts = _accounts_of(folder)
    name = account_name(name)
    if name in accounts.hashes():
        raise InputError(f"has an account {name} already; to change it, use: torchstock accounts password", folder)
    accounts.set_password(name, _password())
    print(f"Made the account {name}.")


@accounts_app.command()
def password(folder: Folder, name: Name) -> None:
    """Give an account a new password, which logs it out. This also reopens a closed account."""
    name = account_name(name)
    _accounts_of(folder, name).set_password(name, _password())
    print(f"Changed the password of {name}.")


@accounts_app.command()
def close(folder: Folder, name: Name) -> None:
    """Log an account out and keep it out. Its work is kept."""
    name = account_name(name)
    _accounts_of(folder, name).close(name)
    print(f"Closed the account {name}.")


@accounts_app.command("list")
def list_accounts(folder: Folder) -> None:
    """The accounts, and the owner of each assessment."""
    accounts = _accounts_of(folder)
    from torchstock.web.shelf import Shelf, read_access

    if not folder.is_dir():
        raise InputError("is no folder; give the one that is served", folder)
    for name, hashed in accounts.hashes().items():
        print(f"account {name}{'' if hashed else ' (closed)'}")
    for stock in Shelf(folder).names():
        access = read_access(folder, stock)
        print(f"stock {stock}: {access.visibility}, owned by {access.owner or 'nobody'}")


@accounts_app.command()
def give(folder: Folder, stock: Annotated[str, Argument(help="The assessment's folder name.")], name: Name) -> None:
    """Make an account the owner of an assessment, such as one that was copied into the folder by hand."""
    name = account_name(name)
    _accounts_of(folder, name)
    from torchstock.web.shelf import Shelf, read_access, write_access

    if stock not in Shelf(folder).names():
        raise InputError(f"has no assessment {stock}; see: torchstock accounts list", folder)
    write_access(folder, stock, replace(read_access(folder, stock), owner=name))
    print(f"{name} now owns {stock}.")
