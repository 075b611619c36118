"""Whole stories in Chromium, against the tests' own server on 127.0.0.1."""

import os
import re
import shutil

import pytest

import torchstock as ts
from tests.support.stocks import EXAMPLE
from tests.web.support import PASSWORD, User, chromium, hidden, served
from torchstock.web.pages import PAGES

pytestmark = pytest.mark.browser
expect = pytest.importorskip("playwright.sync_api").expect
expect.set_options(timeout=120_000)


@pytest.fixture(scope="module")
def browser():
    if shutil.which("chromium") is None:
        stop = pytest.fail if os.environ.get("TORCHSTOCK_REQUIRE_REFERENCE") else pytest.skip
        stop("chromium is not on the PATH; install it")
    with chromium() as browser:
        yield browser


@pytest.fixture
def new_tab(browser):
    """Each has its own cookies. A script's error, or a breach of the content security policy, fails the test."""
    faults = []
    contexts = []

    def opened(address):
        contexts.append(browser.new_context(viewport={"width": 1280, "height": 720}, base_url=address))
        page = contexts[-1].new_page()
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.goto(address)
        return page

    yield opened
    for context in contexts:
        context.close()
    assert faults == []


def go(page, name):
    page.get_by_role("navigation", name="Pages").get_by_role("link", name=name).click()
    expect(page.get_by_role("heading", name=name, exact=True)).to_be_visible()


def press(page, name):
    with page.expect_navigation():
        page.get_by_role("button", name=name, exact=True).click()


def shown_nll(page, run):
    expect(page.locator(".verdict")).to_contain_text(f"Run {run} converged")
    page.wait_for_function("() => document.querySelector('#fit img').naturalWidth > 0")
    return float(page.locator(".nll").inner_text())


def is_whole(boxes):
    """Nothing in them needs scrolling sideways."""
    return boxes.evaluate_all("all => all.length > 0 && all.every(each => each.scrollWidth <= each.clientWidth)")


def tab_to(page, locator):
    for _ in range(80):
        page.keyboard.press("Tab")
        if locator.evaluate("element => element === document.activeElement"):
            return
    pytest.fail(f"the keyboard does not reach {locator}")


def enter(page, locator):
    tab_to(page, locator)
    with page.expect_navigation():
        page.keyboard.press("Enter")


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    with served(tmp_path_factory.mktemp("alone"), warm=True) as server:
        yield server


def test_upload_mend_regroup_run_compare_and_restore(alone, new_tab, folder, example_fit):
    lines = (folder / "cn.dat").read_text().split("\n")
    lines[7] = "x" + lines[7]
    (folder / "cn.dat").write_text("\n".join(lines))
    page = new_tab(alone.entrance)
    assert "token" not in page.url
    page.get_by_label("Name").fill("cod")
    page.get_by_label("From files").set_input_files(sorted(folder.iterdir()))
    press(page, "Create")

    expect(page.locator("#files tr", has_text="cn.dat")).to_contain_text(re.compile(r"✓ yes\s*✗ no\s*not checked"))
    page.get_by_role("link", name="cn.dat, line 8").click()
    expect(page.get_by_label("Text of cn.dat")).to_be_focused()
    page.keyboard.press("Delete")
    press(page, "Save")
    expect(page.get_by_text("No problems")).to_be_visible()

    go(page, "Configuration")
    press(page, "Fit")
    first = shown_nll(page, 1)
    assert first == pytest.approx(example_fit.nll[0], abs=1e-3)
    grid = page.locator("#catchability")
    grid.get_by_role("button", name="Spring, age 4").click()
    grid.get_by_role("button", name="Spring, age 3").click()
    press(page, "Save and fit")
    second = shown_nll(page, 2)
    stock = ts.read_stock(EXAMPLE)
    regrouped = ts.fit(ts.SAM(stock, stock.config.changed("Spring", catchability={1: "a", 2: "b", "3-5": "c"})))
    assert second == pytest.approx(regrouped.nll[0], abs=1e-3)

    page.get_by_role("link", name="Compare with run 1").click()
    cells = page.locator("#comparison tbody tr", has_text=re.compile(r"^\s*Run 1")).locator("td")
    expect(cells.last).to_be_visible()
    assert is_whole(page.locator("#comparison .wide"))
    *_, statistic, freedom, _ = cells.all_inner_texts()
    assert (float(statistic), freedom) == (pytest.approx(2 * (second - first), abs=0.02), "1")
    expect(page.locator(".diff .added").first).to_contain_text(re.compile(r"0\s+1\s+2\s+2\s+2"))

    go(page, "History")
    with page.expect_navigation():
        page.locator("#revisions tr", has_text="Run 1").get_by_role("button", name="Restore").click()
    go(page, "Configuration")
    assert shown_nll(page, 1) == first
    for file in EXAMPLE.iterdir():
        assert (alone.site.settings.folder / "cod" / file.name).read_text() == file.read_text()


def test_the_keyboard_alone_makes_configures_and_reports_a_stock(alone, new_tab):
    page = new_tab(alone.entrance)
    tab_to(page, page.get_by_label("Name"))
    page.keyboard.type("keys")
    tab_to(page, page.get_by_label("Or a copy of"))
    page.keyboard.type("A simulated")
    enter(page, page.get_by_role("button", name="Create"))
    enter(page, page.get_by_role("link", name="Configuration"))
    tab_to(page, page.locator("#f_states .cell").first)
    for key in ["ArrowRight"] * 6 + ["Space", "Space", "ArrowLeft", "Space", "ArrowLeft", "ArrowLeft", "Space"]:
        page.keyboard.press(key)
    enter(page, page.get_by_role("button", name="Save only"))
    assert page.locator("#f_states .cell").all_inner_texts() == list("0123334")
    expect(page.get_by_role("button", name="Save only")).to_be_focused()

    enter(page, page.get_by_role("link", name="Run", exact=True))
    tab_to(page, page.locator("#task-report").get_by_label("Peels"))
    page.keyboard.type("0")
    enter(page, page.get_by_role("button", name="Run: Report"))
    expect(page.locator("#state-report")).to_contain_text("Up to date")
    enter(page, page.get_by_role("link", name="See: Report"))
    report = page.frame_locator("iframe")
    expect(report.get_by_text("The fit converged.")).to_be_visible()
    with page.expect_download() as download:
        report.get_by_role("link", name="series.csv").press("Enter")
    assert "ssb" in download.value.path().read_text()


def test_cancelling_keeps_the_keyboards_place_and_another_tab_learns_of_a_save(alone, new_tab):
    user = User(alone.entrance)
    user.create("tabs")
    page = new_tab(alone.entrance)
    page.goto("/stocks/tabs/run")
    page.locator("#task-selftest").get_by_label("Replicates").fill("100000")
    press(page, "Run: Self-test")
    expect(page.locator("#state-fit")).to_contain_text("Up to date")
    enter(page, page.get_by_role("button", name="Cancel Self-test"))
    expect(page.locator("#state-selftest")).to_contain_text("Cancelled")
    expect(page.locator("#action-selftest")).to_be_focused()

    user.post("tabs", "configuration", fbar_last="6")
    page.evaluate("dispatchEvent(new Event('focus'))")
    expect(page.locator("#state-fit")).to_contain_text("Out of date")
    expect(page.get_by_role("alert")).to_contain_text("The files have changed")

    page.context.set_offline(True)
    page.evaluate("dispatchEvent(new Event('focus'))")
    expect(page.get_by_role("alert")).to_contain_text("The server does not answer")


def test_eleven_ages_fit_a_laptop_and_another_model_can_be_chosen(alone, new_tab, reference):
    page = new_tab(alone.entrance)
    page.get_by_label("Name").fill("haddock")
    page.get_by_label("From files").set_input_files(reference / "sam/ices/neahad2020/model.RData")
    press(page, "Create")
    go(page, "Configuration")
    assert page.locator("#f_states .cell").count() == 11
    assert is_whole(page.locator(".keys .wide"))

    page.get_by_role("link", name="Choose another").click()
    page.get_by_label("--model").select_option("xsa")
    press(page, "Save the choice")
    expect(page.get_by_label("Text of xsa.toml")).to_have_value(re.compile("# fse = 0.5"))
    go(page, "Run")
    expect(page.locator("#task-retro")).to_be_visible()
    expect(page.locator("#task-jitter")).to_have_count(0)


def test_two_accounts_edit_one_assessment_and_a_third_is_kept_out(tmp_path, new_tab):
    def logged_in(name):
        page = new_tab(server.entrance)
        page.get_by_label("Name").fill(name)
        page.get_by_label("Password").fill(PASSWORD)
        press(page, "Log in")
        return page

    def choose(page, label, value):
        go(page, "Configuration")
        page.get_by_label(label).select_option(value)
        press(page, "Save only")
        go(page, "Sharing")

    with served(tmp_path, ["ann", "bob", "eve"]) as server:
        ann = logged_in("ann")
        ann.get_by_label("Name").fill("cod")
        ann.get_by_label("Or a copy of").select_option("example:simulated_cod")
        press(ann, "Create")
        go(ann, "Sharing")
        ann.get_by_label("Shared:").check()
        ann.get_by_label("bob").check()
        press(ann, "Save the access")

        bob = logged_in("bob")
        bob.get_by_role("link", name="cod", exact=True).click()
        choose(bob, "Fbar to age", "6")
        choose(ann, "Fbar from age", "2")
        press(ann, "Submit to the shared version")
        bob.reload()
        conflict = bob.get_by_role("group", name="Conflict: both sides changed model.cfg")
        expect(conflict.locator(".added")).to_have_text([re.compile(r"2\s+5"), re.compile(r"3\s+6")])
        editor = conflict.get_by_label("Edited text of model.cfg")
        editor.fill(re.sub(r"3\s+6", "2 6", editor.input_value()))
        expect(conflict.get_by_label("as I edit it here")).to_be_checked()
        press(bob, "Update my copy")
        press(bob, "Submit to the shared version")
        ann.reload()
        press(ann, "Update my copy")
        go(ann, "History")
        for author in ("ann", "bob"):
            expect(ann.locator("#revisions tr", has_text=re.compile(rf"Change fbarRange\s+{author}"))).to_have_count(1)
        assert list(ts.read_stock(tmp_path / "cod").config.fbar) == [2, 6]

        eve = logged_in("eve")
        expect(eve.get_by_text("There are no stocks yet")).to_be_visible()
        form = {"csrf": hidden("csrf", eve.content()), "seen": hidden("seen", ann.content()), "name": "model.cfg"}
        for route in (route for route in PAGES if "{stock}" in route.path):
            path = route.path.format(stock="cod") + "?name=model.cfg"
            response = eve.goto(path) if route.method == "GET" else eve.request.post(path, form=form)
            assert response.status == 404, path
