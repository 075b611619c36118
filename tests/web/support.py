"""A server of the tests' own, on 127.0.0.1, and a user of it."""

import io
import re
import shutil
import threading
import time
import zipfile
from contextlib import contextmanager

import httpx

from torchstock.web.accounts import Accounts
from torchstock.web.pages.stocks import example_contents
from torchstock.web.server import listening
from torchstock.web.settings import ServerSettings

PASSWORD = "a long enough password"
COD = example_contents("simulated_cod")


@contextmanager
def served(folder, users=(), warm=False, **settings):
    for user in users:
        Accounts(folder).set_password(user, PASSWORD)
    settings = ServerSettings(folder, host="127.0.0.1", port=0, accounts=bool(users), **{"workers": 1} | settings)
    with listening(settings, warm) as server:
        thread = threading.Thread(target=server.run)
        thread.start()
        try:
            yield server
        finally:
            server.stop()
            thread.join()


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    flags = ["gpu", "quic", "background-networking", "component-update", "sync"]
    with sync_playwright() as playwright:
        arguments = ["--no-first-run", *(f"--disable-{flag}" for flag in flags)]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=arguments)
        try:
            yield browser
        finally:
            browser.close()


def hidden(name, page):
    return re.search(rf'name="{name}" value="([^"]*)"', page)[1]


def zipped(contents):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in contents.items():
            archive.writestr(name, content)
    return packed.getvalue()


def until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.05)
    return found


def stranger(address, **keywords):
    return httpx.Client(base_url=address, trust_env=False, verify=False, timeout=180, **keywords)


class User:
    """It posts forms as a browser does, and follows no redirect. Without a `name`, `entrance` has the token."""

    def __init__(self, entrance, name=None):
        self.client = stranger(entrance.partition("/?")[0])
        if name is None:
            self.client.get(entrance)
        else:
            form = {"name": name, "password": PASSWORD, "csrf": hidden("csrf", self.client.get("/login").text)}
            assert self.client.post("/login", data=form).status_code == 303
        self.csrf = hidden("csrf", self.client.get("/").text)

    def create(self, stock, contents=COD, **fields):
        files = [("files", pair) for pair in contents.items()]
        return self.client.post("/stocks", data={"csrf": self.csrf, "name": stock, **fields}, files=files or None)

    def get(self, stock, page, **query):
        return self.client.get(f"/stocks/{stock}/{page}", params=query)

    def seen(self, stock):
        return hidden("seen", self.get(stock, "data").text)

    def post(self, stock, page, files=None, **fields):
        fields = {"csrf": self.csrf, "seen": fields.get("seen") or self.seen(stock), **fields}
        return self.client.post(f"/stocks/{stock}/{page}", data=fields, files=files)

    def settled(self, stock, page="run", **query):
        """The page, once no job on it is under way."""
        text = self.get(stock, page, **query).text
        deadline = time.monotonic() + 300
        while "data-busy" in text:
            assert time.monotonic() < deadline
            text = self.get(stock, page, **query, after=re.search(r'data-version="(\d+)"', text)[1]).text
        return text

    def state(self, stock, task):
        cell = re.search(rf'id="state-{task}" data-live>(.*?)</td>', self.settled(stock), re.DOTALL)[1]
        return " ".join(re.sub("<[^>]*>", " ", cell).split())

    def output(self, stock, task, name):
        job = re.search(r"output\?job=([\w-]+)", self.settled(stock, "results", task=task))[1]
        return self.get(stock, "output", job=job, name=name)
