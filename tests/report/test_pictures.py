"""Figures, the notebook summary, and the report in a real browser."""

import io
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import poissontf as ptf
from poissontf._cli import main

HOSTILE = [
    "<script>document.title='x'</script>",
    '"><img src=x>',
    r"$\frac{$",
    "a" * 300,
    "\u202e&amp;",
]
MODES = ["who<b>", "time:day", "time:day_of_week"]


@pytest.fixture(scope="module")
def events():
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 40, 2000), "D")
    return pd.DataFrame({"who<b>": rng.choice(HOSTILE, 2000), "time": times})


@pytest.fixture(scope="module")
def model(events):
    return ptf.fit(events, 3, modes=MODES)


def test_components_as_bars_lines_and_cycles(model):
    figure = model.plot([2, 0], top=4)
    figure.savefig(io.BytesIO())
    bars, line, cycle = figure.axes[:3]
    assert (len(figure.axes), bars.get_ylabel().split("\n")[0]) == (6, "Component 2")
    leading = model.top(len(bars.patches), by="relevance").query("component == 2")
    assert [bar.get_width() for bar in bars.patches] == list(leading["share"][: model.shape[0] - 1])
    np.testing.assert_array_equal(line.lines[0].get_ydata(), model.factors[1][:, 2])
    assert [bar.get_height() for bar in cycle.patches] == model.factors[2][:, 2].tolist()
    assert r"$\frac{$" in [label.get_text() for label in model.plot(0).axes[0].get_yticklabels()]
    with pytest.raises(ValueError, match="from 0 to 2"):
        model.plot(3)


def test_rank_and_convergence(model, events):
    choice = ptf.select_rank(events, [1, 2, 3], modes=MODES)
    assert choice.plot().axes[0].lines[0].get_xdata().tolist() == [1, 2, 3]
    figure = model.plot_convergence()
    assert len(figure.axes[1].lines[0].get_xdata()) == model.info.iterations
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_notebook_shows_a_model_without_matplotlib(model, monkeypatch):
    monkeypatch.delitem(sys.modules, "poissontf._report.figures", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "Component 2" in model._repr_html_()


@pytest.fixture(scope="module")
def browser():
    names = "chromium", "chromium-browser", "google-chrome"
    if (program := next(filter(None, map(shutil.which, names)), None)) is None:
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


def opened(browser, path, width):
    page, fetched = browser.new_page(viewport={"width": width, "height": 800}), []
    page.on("request", lambda request: fetched.append(request.url))
    page.goto(path.as_uri())
    assert fetched == [path.as_uri()]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    return page


@pytest.mark.parametrize("width", [360, 1280])
def test_labels_stay_text(browser, model, events, tmp_path, width):
    model.save(tmp_path / "m.ptf")
    last_day = events[events.time == events.time.max()]
    flood = last_day[last_day["who<b>"] == HOSTILE[0]]
    pd.concat([events, *[flood] * 30]).to_csv(tmp_path / "log.csv", index=False)
    files = [str(tmp_path / name) for name in ("m.ptf", "log.csv", "page.html")]
    assert main(["report", *files[:2], "-o", files[2], "--title", "</title><i>"]) == 0
    (tmp_path / "cell.html").write_text(model._repr_html_(), "utf-8")
    for name in "cell.html", "page.html":
        page = opened(browser, tmp_path / name, width)
        assert page.locator("script, img, i, h4 b, th b").count() == 0
        assert set(HOSTILE[:3]) < set(page.locator(".ptf-bar bdi").all_inner_texts())
    if width < 600:
        assert page.locator(".wraps").evaluate_all("e => e.every(t => t.scrollWidth <= 360)")
    assert page.title() == "</title><i>"
    assert page.locator("h2").all_inner_texts() == [
        *("Incidents", "Labels with most incidents", "Components"),
        *("Unusual times", "Unusual cells", "Data", "Fit"),
    ]
    assert HOSTILE[0] in page.inner_text("#incident-1 .summary")
    dot, band = (page.locator(f"#incident-1 .{name}").bounding_box() for name in ("dot", "band"))
    assert dot["y"] < band["y"] - 10
    assert "models that have not seen it" in page.inner_text("body")


def test_rank_50_with_20_000_labels_on_a_phone(browser, tmp_path):
    X = ptf.datasets.planted((20_000, 30, 5000), 50, 30_000)[0]
    labels = [
        [f"host-{n}.example.org" for n in range(20_000)],
        None,
        pd.date_range("2020", periods=5000, freq="h"),
    ]
    X = ptf.SparseTensor(X.coords, X.values, X.shape, labels, ["host", "port", "time"])
    ptf.fit(X, 50, max_iter=5).save(tmp_path / "m.ptf")
    assert main(["report", str(tmp_path / "m.ptf"), "-o", str(tmp_path / "page.html")]) == 0
    assert (tmp_path / "page.html").stat().st_size < 400_000
    page = opened(browser, tmp_path / "page.html", 360)
    assert page.locator(".ptf-card").count() == 50
    page.get_by_role("link", name="37", exact=True).click()
    box = page.locator("#component-37").bounding_box()
    assert (abs(box["y"]) < 2, box["height"] < 800, box["width"] > 300) == (True, True, True)
