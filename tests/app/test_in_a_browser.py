"""The page in a real Chromium, as a user drives it."""

import http.client
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

import optdesign as od

pytestmark = pytest.mark.slow
PATIENCE = 60_000  # milliseconds, for a machine that runs other tests too
expect.set_options(timeout=PATIENCE)
ENDLESS = """
[model]
formula = "quad(a, b, c, d, e, f, g, h, i, j, k, l)"
[region]
{}
[solve]
n = 110
""".format("\n".join(f"{name} = {{ interval = [-1, 1] }}" for name in "abcdefghijkl"))


@pytest.fixture(scope="module")
def port():
    command = [sys.executable, "-m", "optdesign", "app", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        yield int(re.search(r"127\.0\.0\.1:(\d+)/", server.stdout.readline())[1])
        server.send_signal(signal.SIGINT)
        assert server.wait(30) == 0


@pytest.fixture(scope="module")
def browser():
    program = os.environ.get("CHROMIUM") or shutil.which("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser, port):
    """It begins with the first example, and must end with no error and no request elsewhere."""
    page, address, faults = browser.new_page(), f"http://127.0.0.1:{port}/", []
    page.set_default_timeout(PATIENCE)
    page.on("pageerror", faults.append)
    page.on("request", lambda r: r.url.startswith((address, "data:")) or faults.append(r.url))
    page.goto(address)
    expect(page.get_by_label("Problem file", exact=True)).not_to_be_empty()
    start(page, "Example: michaelis menten")
    expect(page.get_by_label("Formula of the mean")).to_have_value("rate ~ vmax * s / (km + s)")
    expect(page.get_by_alt_text("The mean at the guessed values")).to_be_visible()
    yield page
    assert not faults
    assert not page.locator(".shiny-output-error, #shiny-disconnected-overlay").count()
    page.close()


def press(page, name):
    page.get_by_role("button", name=name).click()


def start(page, label):
    page.get_by_label("Start from").select_option(label=label)
    press(page, "Open")


def step(page, number):
    page.get_by_role("tab", name=f"{number}.").click()


def row(page, name):
    return page.get_by_role("group", name=name, exact=True)


def file_of(page):
    return page.get_by_label("Problem file", exact=True)


def expect_in_the_file(page, text):
    expect(file_of(page)).to_have_value(re.compile(re.escape(text)))


def find(page, heading):
    """Search, and wait until both columns are done."""
    press(page, "Find the design")
    expect(page.locator("#exact")).to_contain_text(heading)
    expect(page.locator(".activity, .outdated:visible")).to_have_count(0)


def cells(place):
    """Those of its first table."""
    rows = place.locator("tbody").first.locator("tr").all_inner_texts()
    return np.array([line.split() for line in rows], float)


def download(page, name, folder):
    link = page.get_by_role("link", name=name, exact=True)
    expect(link).to_have_attribute("href", re.compile("download"))
    with page.expect_download() as waiting:
        link.click()
    waiting.value.save_as(path := folder / waiting.value.suggested_filename)
    return path


def test_a_study_goes_from_its_formula_to_its_next_runs(page, tmp_path):
    page.get_by_label("Formula of the mean").fill("level ~ a * exp(-k * t)")
    expect(page.locator("#preview math").last).to_contain_text("exp")
    row(page, "t").get_by_label("from").fill("0")
    row(page, "t").get_by_label("to", exact=True).fill("10")
    row(page, "a").get_by_label("guess").fill("8")
    row(page, "k").get_by_label("guess").fill("0.25")
    expect(page.get_by_alt_text("The mean at the guessed values")).to_be_visible()

    step(page, 2)
    page.get_by_label("Number of runs").fill("8")
    page.get_by_label("Standard deviation").fill("0,2")
    find(page, "Exact design of 8 runs")
    # Half of the runs belong at 0 and half at 1 / k, where they give a the error σ / √4.
    assert cells(page.locator("#exact")).tolist() == [[0, 4], [4, 4]]
    assert cells(page.locator("#approximate")).tolist() == [[0, 0.5], [4, 0.5]]
    expect(page.locator("#exact").get_by_role("row", name="a 8 0.1")).to_be_visible()
    expect(page.locator("#approximate")).to_contain_text("(proved)")
    expect(page.locator("#approximate img")).to_be_visible()

    page.get_by_text("Check a design of your own").click()
    page.get_by_label("Type a line").fill("t, count\n0, 4\n8, 4")
    press(page, "Check this design")
    expect(page.locator("#own")).to_contain_text("73.5% as efficient")  # 2 / e

    step(page, 3)
    sheet = pd.read_excel(download(page, "Run sheet for Excel", tmp_path))
    assert sorted(sheet["t"]) == [0] * 4 + [4] * 4
    assert "σ&nbsp;=&nbsp;0.2" in download(page, "Report", tmp_path).read_text("utf-8")
    saved = od.load(download(page, "Saved result", tmp_path))
    exec(
        download(page, "Python script", tmp_path)
        .read_text()
        .replace("runs.xlsx", f"{tmp_path}/r.csv"),
        script := {},
    )
    assert script["result"].design == saved.design
    assert pd.read_csv(tmp_path / "r.csv")["t"].tolist() == sheet["t"].tolist()

    step(page, 4)
    sheet["level"] = (
        8 * np.exp(-0.5 * sheet["t"])
        + np.resize([0.1, -0.1], 8)[sheet["t"].rank(method="first").astype(int) - 1]
    )
    sheet.to_excel(tmp_path / "filled.xlsx", index=False)
    page.get_by_label("Upload the filled run sheet").set_input_files(tmp_path / "filled.xlsx")
    expect(page.locator("#fit").get_by_role("row", name="k 0.5 ")).to_be_visible()
    press(page, "Plan them")
    expect(page.locator("#next")).to_contain_text("Exact design of 6 runs")
    further = pd.read_csv(download(page, "Next run sheet as CSV", tmp_path))
    page.get_by_label("Runs to add").fill("12")
    expect(page.locator("#next")).to_contain_text("has changed")
    assert further["t"].max() == pytest.approx(2, abs=0.3)  # near 1 / k, as k now is


def test_ranges_and_a_named_swarm_give_a_minimax_design(page):
    row(page, "km").get_by_label("upper end").fill("200")
    page.get_by_label("Over the ranges").select_option("minimax")
    expect_in_the_file(page, "[theta.minimax]")
    step(page, 2)
    page.get_by_label("Search").select_option("cso-ma")
    find(page, "Minimax D-optimal")
    # The largest km is the worst, and its design has a point at km × 200 / (2 km + 200).
    assert cells(page.locator("#approximate"))[:, 0] == pytest.approx([200 / 3, 200], rel=0.01)
    expect_in_the_file(page, 'method = "cso-ma"')


def test_a_table_of_factors_gives_a_split_plot_that_keeps_its_rules(page, tmp_path):
    start(page, "A table of factors (linear model)")
    page.get_by_label("Factors, with commas").fill("oven, flour")
    row(page, "flour").get_by_label("takes").select_option("levels")
    row(page, "flour").get_by_label("with commas").fill("=rye, <b>wheat</b>")
    row(page, "oven").get_by_label("hard to change").check()
    page.get_by_label("Sizes of any blocks").fill("2, 2, 2, 2")
    find(page, "Exact design of 8 runs")
    expect(page.locator("#exact").get_by_role("cell", name="<b>wheat</b>").first).to_be_visible()
    step(page, 3)
    sheet = pd.read_excel(download(page, "Run sheet for Excel", tmp_path))
    assert sheet.groupby("block")[["oven", "flour"]].nunique().to_numpy().tolist() == [[1, 2]] * 4
    assert {*sheet["flour"]} == {"=rye", "<b>wheat</b>"}


def test_a_mistake_is_shown_beside_its_field_and_survives_a_reload(page):
    find(page, "Exact design of 24 runs")
    step(page, 1)
    row(page, "km").get_by_label("guess").fill("lots")
    row(page, "s").get_by_label("to", exact=True).fill("300")
    expect_in_the_file(page, "300")
    for _ in range(2):
        expect(row(page, "km").get_by_role("alert")).to_contain_text("must be a number")
        expect(row(page, "km").get_by_label("guess")).to_have_value("lots")
        page.reload()
    row(page, "km").get_by_label("guess").fill("125")
    expect(page.get_by_role("alert")).to_have_count(0)
    step(page, 2)
    expect(page.locator("#exact")).to_contain_text("The problem has changed")
    page.get_by_label("Number of runs").fill("1")
    press(page, "Find the design")
    expect(page.locator("#blocked").get_by_role("alert")).to_contain_text("2")
    expect(page.locator("#exact")).to_contain_text("Exact design of 24 runs")

    step(page, 1)
    page.get_by_label("Formula of the mean").fill("<img src=x onerror=alert(1)> + __import__('os')")
    expect(page.locator("#formula").get_by_role("alert")).to_contain_text("<img src=x")
    file_of(page).fill("[model")
    expect(page.locator("#file").get_by_role("alert")).to_contain_text("not valid TOML")
    step(page, 4)
    empty = {"name": "empty.csv", "mimeType": "text/csv", "buffer": b""}
    page.get_by_label("Upload the filled run sheet").set_input_files(empty)
    expect(page.locator("#fit").get_by_role("alert")).to_contain_text("not valid TOML")


def test_files_are_loaded_and_saved_and_no_other_is_read(page, tmp_path):
    (tmp_path / "points.csv").write_text("x\n1\n2\n7\n")
    text = (
        f"region = '{tmp_path}/points.csv'\n\n[model]\nformula = 'x' # a line\n\n[solve]\nn = 4\n"
    )
    (tmp_path / "line.toml").write_text(text)
    page.get_by_label("Load files").set_input_files(tmp_path / "line.toml")
    expect(page.locator("#file").get_by_role("alert")).to_contain_text("has not been uploaded")
    page.get_by_label("Load files").set_input_files(tmp_path / "points.csv")
    page.get_by_label("The experiment should").select_option("A")
    expect_in_the_file(page, 'criterion = "A"')
    saved = download(page, "Save the problem", tmp_path).read_text()
    assert tomllib.loads(saved) == tomllib.loads(text) | {"criterion": "A"}
    assert "# a line" in saved
    find(page, "Exact design of 4 runs")
    assert cells(page.locator("#exact"))[:, 0].tolist() == [1, 7]
    step(page, 1)
    press(page, "Back to the problem before")
    expect_in_the_file(page, "vmax")


def test_a_long_search_leaves_the_page_alive_and_stops_with_its_best_design(page):
    file_of(page).fill(ENDLESS)
    find_it = page.get_by_role("button", name="Find the design")
    find_it.click()
    expect(page.get_by_role("status")).to_contain_text(re.compile(r"design: .*\([3-9] s\)"))
    step(page, 1)
    page.get_by_label("Formula, as in R").fill("a + (")
    expect(page.locator("#formula").get_by_role("alert")).not_to_be_empty()
    press(page, "Stop")
    step(page, 2)
    expect(page.locator("#exact")).to_contain_text("Exact design of 110 runs")
    expect(page.locator("#exact")).to_contain_text("interrupted")
    expect(page.locator(".activity")).to_have_count(0)


def test_it_works_by_keyboard_in_a_narrow_window(page):
    page.set_viewport_size({"width": 360, "height": 700})
    row(page, "vmax").get_by_label("guess").focus()
    for keys in (["Tab", "Tab"], "50", ["Tab", "Tab", "Tab", "Enter"]):
        for key in keys:
            page.keyboard.press(key, delay=200)  # so that the form comes back in between
    expect(page.locator("#exact").get_by_role("row", name="km 50 ")).to_be_visible()
    page.get_by_role("tab", name="2.").focus()
    for name in ("3.", "4.", "1.", "2."):
        page.keyboard.press("ArrowRight")
        expect(page.get_by_role("tab", name=name)).to_have_attribute("aria-selected", "true")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


@pytest.mark.parametrize(("path", "more", "fine"), [("/", {}, 200), ("/websocket/", UPGRADE, 101)])
def test_other_sites_and_host_names_are_refused(port, path, more, fine):
    def status(**headers):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        connection.request("GET", path, headers=more | headers)
        found = connection.getresponse().status
        connection.close()
        return found

    assert status() == status(Host=f"localhost:{port}", Origin=f"http://localhost:{port}") == fine
    assert status(Host=f"example.com:{port}") == 403
    assert status(Origin="http://example.com") == status(Origin="null") == 403
    assert status(Origin=f"http://127.0.0.1:{port + 1}") == 403
    assert status(**{"Sec-Fetch-Site": "cross-site"}) == 403


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has all of 127.x.x.x on loopback")
def test_it_listens_on_one_address_only(port):
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.2", port), 10)
