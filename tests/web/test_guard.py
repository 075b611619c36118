"""Who gets in. Every request goes to the test's own server; only its headers and names are odd."""

import io

import pytest

from tests.support.commands import run
from tests.web.support import PASSWORD, User, hidden, served, stranger, zipped
from torchstock.errors import InputError
from torchstock.web.accounts import Accounts
from torchstock.web.pages import PAGES
from torchstock.web.processes import WorkerProcess, WorkStoppedError
from torchstock.web.server import listening
from torchstock.web.settings import ServerSettings
from torchstock.web.shelf import Access, Right, write_access


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    with served(tmp_path_factory.mktemp("alone") / "served", upload_mb=0.1) as server:
        yield server


@pytest.fixture(scope="module")
def group(tmp_path_factory):
    with served(tmp_path_factory.mktemp("group"), ["ann", "bob"]) as server:
        User(server.address, "ann").create("cod")
        yield server


def path_of(page, stock="cod"):
    return page.path.format(stock=stock, name="site.css")


def test_without_the_token_nothing_opens(alone):
    User(alone.entrance).create("cod")
    client = stranger(alone.address)
    for page in PAGES:
        for token in ("", "0" * 48, "æ"):
            response = client.request(page.method, path_of(page), params={"token": token})
            assert response.status_code == (404 if page.for_groups else 403), page.path
    response = client.get(alone.entrance)
    assert response.headers["location"] == "/"
    assert "httponly" in response.headers["set-cookie"].lower()
    assert "script-src 'self';" in client.get("/").headers["content-security-policy"]


def test_other_hosts_origins_and_forms_are_refused(alone):
    user = User(alone.entrance)
    for host in ("other.invalid", "127.0.0.1.other.invalid", "localhost@other.invalid"):
        assert user.client.get("/", headers={"Host": host}).status_code == 400
    form = {"csrf": user.csrf, "name": "guarded"}
    for origin in ("http://other.invalid", "null", "http://127.0.0.1:1"):
        assert user.client.post("/stocks", data=form, headers={"Origin": origin}).status_code == 403
    for csrf in ("", User(alone.entrance).csrf):
        assert user.client.post("/stocks", data=form | {"csrf": csrf}).status_code == 403
    assert "guarded" not in alone.site.shelf.names()
    assert user.client.post("/stocks", data=form, headers={"Origin": alone.address}).status_code == 303


def test_uploads_are_limited_and_stay_inside(alone):
    user = User(alone.entrance)
    assert user.create("large", {"a.dat": bytes(100_001)}).status_code == 413
    assert user.client.post("/stocks", content=iter([b"name=unmeasured"])).status_code == 411
    assert user.create("../out").status_code == 400
    assert user.create("out", {"../out.dat": b""}).status_code == 400
    assert user.create("out", {"a.zip": zipped({"../../out.dat": ""})}).status_code == 400
    assert list(alone.site.settings.folder.parent.rglob("out*")) == []
    user.create("inside")
    for name in ("../.torchstock/server.lock", "../inside/cn.dat"):
        assert user.get("inside", "download", name=name).status_code == 404
    assert user.get(".torchstock", "zip").status_code == user.get("%2e%2e", "zip").status_code == 404


def test_an_uploaded_page_is_never_shown_as_one(alone):
    user = User(alone.entrance)
    user.create("pages", {"a.html": b"<script></script>"})
    headers = user.get("pages", "download", name="a.html").headers
    assert headers["content-type"] == "application/octet-stream"
    assert headers["content-disposition"].startswith("attachment")


def test_files_that_defeat_the_worker_can_still_be_mended(alone, monkeypatch):
    def stopped(*_):
        raise WorkStoppedError("It died.")

    monkeypatch.setattr(WorkerProcess, "call", stopped)
    user = User(alone.entrance)
    user.create("hopeless")
    assert "could not be checked" in user.get("hopeless", "data").text
    for page in ("file", "configuration", "run", "results", "compare", "history"):
        assert user.get("hopeless", page, name="cn.dat").status_code == 200
    assert user.post("hopeless", "run", task="fit").status_code == 400
    assert user.post("hopeless", "remove", name="cn.dat").is_redirect


def test_a_folder_has_one_server_and_loopback_is_the_rule(alone, folder):
    with (
        pytest.raises(InputError, match="served already"),
        listening(ServerSettings(alone.site.settings.folder, port=0)),
    ):
        pass
    with pytest.raises(InputError, match="folder above"), listening(ServerSettings(folder, port=0)):
        pass
    with pytest.raises(InputError, match="--accounts"):
        ServerSettings(folder, host="other.invalid")


def test_every_route_of_a_stock_asks_for_its_right(group):
    bob = User(group.address, "bob")
    anonymous = stranger(group.address)
    of_stock = [page for page in PAGES if "{stock}" in page.path]
    assert all(page.right >= (Right.EDIT if page.method == "POST" else Right.READ) for page in of_stock)

    def answer(page, stock="cod"):
        return bob.client.request(page.method, path_of(page, stock), data={"csrf": bob.csrf})

    for page in PAGES:
        if not page.is_public:
            response = anonymous.request(page.method, path_of(page), params={"token": group.site.token})
            assert response.status_code == 403 or response.headers["location"] == "/login"
    for access in (Access("ann", "private", ["bob"]), Access("ann", "shared", [])):
        write_access(group.site.settings.folder, "cod", access)
        for page in of_stock:
            assert answer(page).status_code == 404
            assert answer(page).text == answer(page, "nothing").text
        assert "/stocks/cod" not in bob.client.get("/").text
        assert bob.create("copied", {}, source="stock:cod").status_code == 404
    for access, right in ((Access("ann", "review"), Right.READ), (Access("ann", "shared", ["bob"]), Right.EDIT)):
        write_access(group.site.settings.folder, "cod", access)
        assert {answer(page).status_code for page in of_stock if page.right > right} == {403}
        assert bob.get("cod", "zip").status_code == 200


def test_attempts_to_log_in_are_limited(group):
    Accounts(group.site.settings.folder).set_password("eve", PASSWORD)
    client = stranger(group.address)
    form = {"name": "eve", "password": PASSWORD, "csrf": hidden("csrf", client.get("/login").text)}
    assert client.post("/login", data=form | {"csrf": "other"}).status_code == 403
    assert [client.post("/login", data=form | {"password": "x"}).status_code for _ in range(6)] == [403] * 5 + [429]
    assert client.post("/login", data=form).status_code == 429


def test_the_administrators_commands_act_on_a_running_server(group, monkeypatch, capsys):
    folder = group.site.settings.folder
    monkeypatch.setattr("sys.stdin", io.StringIO(f"short\n{PASSWORD}\n{PASSWORD}\n"))
    assert run("accounts", "add", folder, "dan") == 2
    assert run("accounts", "add", folder, "Dan") == 0
    assert Accounts(folder).hashes()["dan"].startswith("$argon2id$")
    (folder / "by-hand").mkdir()
    dan = User(group.address, "dan")
    assert dan.get("by-hand", "zip").status_code == 404
    assert run("accounts", "give", folder, "by-hand", "dan") == 0
    assert dan.get("by-hand", "zip").status_code == 200
    assert run("accounts", "password", folder, "dan") == 0
    assert dan.client.get("/").status_code == 303
    dan = User(group.address, "dan")
    assert run("accounts", "close", folder, "dan") == 0
    assert dan.client.get("/").status_code == 303
    assert run("accounts", "add", folder, "dan") == 2
    assert run("accounts", "list", folder) == 0
    assert "account dan (closed)" in capsys.readouterr().out


def test_behind_a_proxy_only_its_origin_counts_and_cookies_are_secure(tmp_path):
    with served(tmp_path, ["ann"], public_url="https://assess.invalid") as server:
        client = stranger(server.address, headers={"Host": "assess.invalid"})
        page = client.get("/login")
        assert "Secure" in page.headers["set-cookie"]
        form = {"name": "ann", "password": PASSWORD, "csrf": hidden("csrf", page.text)}
        cookie = {"Cookie": page.headers["set-cookie"].partition(";")[0]}
        for origin, status in (("http://assess.invalid", 403), ("https://assess.invalid", 303)):
            assert client.post("/login", data=form, headers=cookie | {"Origin": origin}).status_code == status
