"""The report as a reader meets it."""

import pandas as pd
import pytest

import torchstock as ts
from tests.support.browser import chromium

pytestmark = pytest.mark.browser

OVERFLOWS = "element => element.scrollWidth > element.clientWidth + 1"
IS_CUT = "element => element.scrollWidth > element.clientWidth + 1 || element.scrollHeight > element.clientHeight + 1"
A4_TEXT_WIDTH = 680  # pixels


def test_the_report_works_offline_on_a_screen_on_a_phone_and_on_paper(example_fit, tmp_path):
    path = tmp_path / "report.html"
    with chromium() as browser:
        checks = ts.write_report(example_fit, path, peels=1, reference_points={"Blim": 2e5})
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        complaints = []
        requests = []
        page.on("console", lambda message: complaints.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        assert complaints == [] and [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
        widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
        assert len(widths) >= 20 and min(widths) > 500
        assert page.locator("#checks td.verdict").all_inner_texts() == checks["verdict"].tolist()

        page.get_by_role("link", name="Mohn's rho of SSB").click()
        assert abs(page.locator("#retrospective").bounding_box()["y"]) < 50
        with page.expect_download() as download:
            page.get_by_role("link", name="series.csv").click()
        pd.testing.assert_series_equal(pd.read_csv(download.value.path())["estimate"], example_fit.series()["estimate"])

        page.set_viewport_size({"width": 390, "height": 800})
        assert not page.locator("html").evaluate(OVERFLOWS)

        page.set_viewport_size({"width": A4_TEXT_WIDTH, "height": 1000})
        assert any(table.evaluate(IS_CUT) for table in page.locator(".table").all())
        page.emulate_media(media="print")
        assert not any(table.evaluate(IS_CUT) for table in page.locator(".table").all())
        assert not page.locator("html").evaluate(OVERFLOWS)
