"""The reports in headless Chromium, on a desk and on a phone."""

import re
import shutil
from pathlib import Path

import pytest
import report_support as support

import bipartite_spark as bp
from bipartite_spark.report import write_report
from bipartite_spark.simulate.demos import write_demo

pytestmark = [pytest.mark.slow, pytest.mark.browser]

SCREENS = {"desk": {"width": 1280, "height": 800}, "phone": {"width": 360, "height": 740}}
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# A table may scroll inside its own frame. Nothing else may be wider than its box or the screen.
OVERFLOWING = """() => [...document.querySelectorAll('html, body, body *')]
    .filter(node => !node.closest('.scroll > *'))
    .filter(node => node.getBoundingClientRect().right > innerWidth + 1
        || (!node.matches('.scroll') && node.clientWidth && node.scrollWidth > node.clientWidth + 1))
    .map(node => node.outerHTML.slice(0, 80))"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="install the extra `browser`")
    program = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("chromium is not on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=OFFLINE)


def opened(browser, file):
    """The page on each screen with everything unfolded, once it is seen to fit and to need nothing else."""
    for screen in SCREENS.values():
        page, requests, complaints = browser.new_page(viewport=screen), [], []
        page.on("request", lambda request, requests=requests: requests.append(request.url))
        # A request that the page's own policy blocks shows only in the console.
        page.on("console", lambda message, complaints=complaints: complaints.append(message.text))
        page.goto(file.as_uri())
        page.evaluate("document.querySelectorAll('details').forEach(node => node.open = true)")
        assert page.evaluate(OVERFLOWING) == []
        assert [url for url in requests if not url.startswith("data:")] == [file.as_uri()]
        assert complaints == []
        assert page.evaluate("document.images.length > 0 && [...document.images].every(image => image.naturalWidth)")
        yield page
        page.close()


def assert_shows(text, values):
    """The text starts with these values, each right to its last digit."""
    shown = re.findall(r"([+−][\d,]+(?:\.(\d+))?)(%| million)?", text)
    assert len(shown) >= len(values), text
    for (digits, decimals, unit), value in zip(shown, values, strict=False):
        scale = {"%": 0.01, " million": 1e6, "": 1}[unit]
        read = float(digits.replace("−", "-").replace(",", "")) * scale
        assert read == pytest.approx(value, rel=0.005, abs=0.51 * scale * 10.0 ** -len(decimals)), text


def assert_has_the_numbers(browser, file, estimates, leading_effect):
    rows = estimates[estimates.segment.isna() & (estimates.status == "ok")]
    leading = rows[rows.headline & (rows.effect == leading_effect)]
    assert len(leading)
    for page in opened(browser, file):
        cards = dict(text.split("\n", 1) for text in page.locator(".card").all_inner_texts())
        cards = {title.split(" · ")[0]: text for title, text in cards.items()}
        for row in leading.itertuples():
            assert_shows(cards[row.metric], [row.estimate, row.ci_low, row.ci_high])
        first = page.locator(".figure").first.bounding_box()
        assert first["y"] + first["height"] < page.viewport_size["height"]
        lines = {tuple(line.split()[:3]): line for line in page.locator("tr").all_inner_texts()}
        for row in rows.itertuples():
            assert_shows(lines[row.metric, row.estimator, row.effect], [row.estimate, row.ci_low, row.ci_high])


@pytest.mark.parametrize("name", ["experiment", "events", "reviews", "dynamic"])
def test_the_report_of_a_demo(browser, spark, tmp_path, name):
    result = bp.run(write_demo(name, tmp_path).config, spark=spark)
    file, stored = Path(result.report_path), bp.load(tmp_path / "results", result.name, result.as_of, spark=spark)
    assert file.stat().st_size < 2_000_000
    assert stored.to_html() == file.read_text("utf-8")
    assert_has_the_numbers(browser, file, stored.estimates, "marginal" if name == "reviews" else "relative")


@pytest.mark.parametrize(
    "tables",
    [lambda: support.plain_tables(support.AWKWARD, name=support.AWKWARD), support.tables_at_the_limits],
    ids=["awkward names", "at the limits"],
)
def test_an_unusual_report_fits_too(browser, tmp_path, tables):
    file = tmp_path / "report.html"
    file.write_text(write_report(tables()), "utf-8")
    assert [page.locator("h1").is_visible() for page in opened(browser, file)] == [True, True]
