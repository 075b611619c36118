"""How long a user of `torchstock serve` waits. Run it from the checkout, on Linux.

python -m experiments.benchmarks.serve

1. In Chromium, from the click on "Save and fit" until the new fit's plot has loaded, each time with a new grouping.
2. The time of a page for 20 accounts, each opening one about every second, while a self-test and refits run.

The stock is North Sea cod, and TMB's refit of it is timed in the same run. The clock's times mean most on an otherwise
idle computer, so the CPU time that other programs took meanwhile is printed beside them.
"""

import argparse
import os
import random
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from experiments.benchmarks.timing import SHARED, peer
from tests.web.support import PASSWORD, User, chromium
from torchstock.web.accounts import Accounts

NAMES = [f"user{number}" for number in range(20)]
PAGES = ("data", "configuration", "run", "results", "compare", "history")
# A grid, the cell whose group is joined, and the cell that joins it.
REGROUPINGS = [("catchability", 3, 2), ("f_states", 5, 4), ("catchability", 7, 6), ("sd", 2, 1), ("f_states", 4, 3)]
HAS_LOADED = """run => document.querySelector('.verdict')?.textContent.includes(`Run ${run} converged`)
    && document.querySelector('#fit img').complete && document.querySelector('#fit img').naturalWidth > 0"""


@contextmanager
def server_at(folder):
    for name in NAMES:
        Accounts(folder).set_password(name, PASSWORD)
    command = [sys.executable, "-m", "torchstock", "serve", folder, "--port", "0", "--accounts"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            process.stdout.readline()
            yield process.stdout.readline().split()[1], process.pid
        finally:
            process.terminate()


def cpu_seconds(pid):
    """Of a process and all below it that are alive."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        children = " ".join(path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")).split()
    except (FileNotFoundError, ProcessLookupError):
        return 0.0
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK") + sum(map(cpu_seconds, children))


class Spent(NamedTuple):
    """Seconds by the clock, and CPU seconds: of the server with its workers, of this whole script, and of all else."""

    clock: float
    server: float
    experiment: float
    others: float

    @classmethod
    def so_far(cls, server):
        user, nice, system = map(int, Path("/proc/stat").read_text().split()[1:4])
        own = cpu_seconds(os.getpid())
        busy = (user + nice + system) / os.sysconf("SC_CLK_TCK")
        return cls(time.perf_counter(), cpu_seconds(server), own, busy - own)

    def since(self, earlier):
        return Spent(*(now - then for now, then in zip(self, earlier, strict=True)))

    def __str__(self):
        return ", ".join(f"{name} {seconds:.2f} s" for name, seconds in self._asdict().items())


def logged_in(browser, address):
    page = browser.new_page(viewport={"width": 1366, "height": 768}, base_url=address)
    page.goto("/login")
    page.get_by_label("Name").fill(NAMES[0])
    page.get_by_label("Password").fill(PASSWORD)
    with page.expect_navigation():
        page.get_by_role("button", name="Log in").click()
    return page


def refit_times(page, stock, server):
    page.goto(f"/stocks/{stock}/configuration")
    for run, (grid, first, second) in enumerate(REGROUPINGS, 2):
        for cell in (first, second):
            page.locator(f"#{grid} .cell").nth(cell).click()
        # Finding the button, and waiting until it stands still, is Playwright's time and not the user's.
        page.get_by_role("button", name="Save and fit").hover()
        page.wait_for_timeout(500)
        before = Spent.so_far(server)
        with page.expect_navigation(wait_until="commit"):
            page.mouse.down()
            page.mouse.up()
        page.wait_for_function(HAS_LOADED, arg=run, polling=20, timeout=120_000)
        spent = Spent.so_far(server).since(before)
        print(f"  {grid}: {spent}", flush=True)
        yield spent


def page_seconds(users, duration):
    """Also how many refits finished meanwhile. Each has a new comment in its settings, so none is found ready."""
    owner = users[0]
    owner.post("cod", "run", task="selftest", replicates="100000")
    over = threading.Event()

    def browse(number):
        draws = random.Random(number)
        times = []
        while not over.wait(draws.uniform(0.5, 1.5)):
            started = time.perf_counter()
            users[number].get("cod", draws.choice(PAGES)).raise_for_status()
            times.append(time.perf_counter() - started)
        return times

    def refit():
        text = owner.get("cod", "download", name="model.cfg").text
        count = 0
        while not over.is_set():
            count += 1
            owner.post("cod", "file", name="model.cfg", text=f"{text}# Trial {count}\n", then="fit")
            owner.settled("cod", "configuration")
        return count

    with ThreadPoolExecutor(len(users) + 1) as pool:
        refits = pool.submit(refit)
        browsing = pool.map(browse, range(len(users)))
        time.sleep(duration)
        over.set()
        times = [seconds for own in browsing for seconds in own]
    assert "Still under way" in owner.get("cod", "run").text, "the self-test ended early"
    return times, refits.result()


def fitted_cod(owner, stock):
    folder = SHARED / "reference/sam/nscod"
    owner.create(stock, {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix in (".dat", ".cfg")})
    owner.post(stock, "run", task="fit")
    owner.settled(stock)


def report_refits(owner, address, server, rounds):
    """TMB and the server take turns, because a shared machine's speed drifts."""
    waits = []
    with chromium() as browser:
        page = logged_in(browser, address)
        for number in range(rounds):
            fitted_cod(owner, f"cod{number}")
            plain = peer("sam_cod", 12)["plain_ms"] / 1000
            waits += [(spent, plain) for spent in refit_times(page, f"cod{number}", server)]
    print(f"TMB's refit: median {statistics.median(plain for _, plain in waits):.2f} s")
    for name in ("clock", "server", "experiment"):
        seconds = [getattr(spent, name) for spent, _ in waits]
        ratios = [getattr(spent, name) / plain for spent, plain in waits]
        print(
            f"Save to new fit, {name}: median {statistics.median(seconds):.2f} s, longest {max(seconds):.2f} s; "
            f"in plain_ms, median {statistics.median(ratios):.2f}, longest {max(ratios):.2f}"
        )


def report_pages(owner, address, server, duration):
    users = [owner, *(User(address, name) for name in NAMES[1:])]
    fitted_cod(owner, "cod")
    owner.post("cod", "access", visibility="shared", member=NAMES[1:])
    before = Spent.so_far(server)
    times, refits = page_seconds(users, duration)
    percentiles = statistics.quantiles(times, n=100)
    print(f"{len(times)} pages, beside a self-test and {refits} refits: median {1000 * percentiles[49]:.0f} ms,")
    print(f"95th percentile {1000 * percentiles[94]:.0f} ms, longest {1000 * max(times):.0f} ms")
    print(f"Meanwhile: {Spent.so_far(server).since(before)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="of TMB and five regroupings; 0 leaves them out")
    parser.add_argument("--seconds", type=float, default=20, help="of browsing by 20 accounts; 0 leaves it out")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, server_at(Path(folder)) as (address, server):
        owner = User(address, NAMES[0])
        if arguments.rounds:
            report_refits(owner, address, server, arguments.rounds)
        if arguments.seconds:
            report_pages(owner, address, server, arguments.seconds)


if __name__ == "__main__":
    main()
