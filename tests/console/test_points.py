"""The table of points, and one point's history."""

import csv
import re

from playwright.sync_api import expect

from harness import free_port

MARKUP = '<img src=x onerror="throw 1"><b>bold</b> &amp;'


def test_a_search_finds_live_values_which_stop_counting_as_live_without_the_bridge(site, gate, visit):
    plant = gate("Feeder voltage", "Feeder current", "Oil temperature")
    bridge = site(devices={"plant": plant.device})
    page = visit(bridge, "points")
    page.get_by_role("searchbox").fill("CURRENT feeder")
    expect(page.get_by_text("Points: 1", exact=True)).to_be_visible()
    row = page.get_by_role("row").filter(has_text="plant/ti/1.1.1")
    plant.readings["1.1.1"] = {"v": "96.4", "f": "Z"}
    expect(row).to_contain_text("96.4")
    expect(row.locator(".uncertain")).to_be_visible()

    bridge.kill()
    expect(page.get_by_role("alert")).to_contain_text("The bridge does not answer.")
    expect(row.get_by_text("96.4")).to_have_css("text-decoration-line", "line-through")
    plant.readings["1.1.1"] = {"v": "97.1"}
    bridge.start()
    expect(row.get_by_text("97.1")).to_have_css("text-decoration-line", "none")
    expect(page.get_by_role("alert")).to_be_empty()

    # A link that swallows requests gives no error to go by.
    page.route("**/api/points?*", lambda _: None)
    expect(row.get_by_text("97.1")).to_have_css("text-decoration-line", "line-through")


def test_a_hundred_thousand_points_are_a_few_rows_that_the_keyboard_moves_through(site, gate, visit):
    plant = gate(*(f"Feeder {number}" for number in range(100_000)))
    devices = {"plant": plant.device | {"poll": "1m", "exclude": ["clock_offset"]}}
    page = visit(site(devices=devices, journal={"enabled": False}), "points")
    expect(page.get_by_text("Points: 100,000")).to_be_visible()
    page.get_by_role("rowgroup").press("End")
    last = page.locator('[aria-rowindex="100001"]')
    expect(last).to_be_in_viewport(ratio=0.9)
    assert page.get_by_role("row").count() < 100

    last.get_by_role("link").focus()
    page.keyboard.press("ArrowUp")
    link = page.locator('[aria-rowindex="100000"]').get_by_role("link")
    expect(link).to_be_focused()
    name = link.inner_text()
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name=name)).to_be_focused()


def test_topic_and_node_id_are_copied_with_or_without_the_clipboard_api(site, gate, visit):
    mqtt = {"listen": f"127.0.0.1:{free_port()}", "prefix": "works"}
    bridge = site(mqtt=mqtt, devices={"plant": gate("Feeder").device})
    page = visit(bridge, "points?q=feeder", permissions=["clipboard-read", "clipboard-write"])
    page.get_by_role("button", name="Copy: MQTT topic").click()
    expect(page.get_by_text("Copied: works/")).to_be_visible()
    assert page.evaluate("navigator.clipboard.readText()") == "works/plant/value/ti/1.1.0"

    page.evaluate("window.hidden = navigator.clipboard; delete Navigator.prototype.clipboard")
    page.get_by_role("button", name="Copy: OPC UA NodeId").click()
    assert page.evaluate("window.hidden.readText()") == "ns=2;s=plant/ti/1.1.0"


def test_markup_from_a_device_stays_text(site, gate, visit):
    page = visit(site(devices={"<i>plant": gate(MARKUP).device}), "points?q=bold")
    expect(page.get_by_role("row").last).to_contain_text(MARKUP)
    expect(page.locator("main :is(img, b, i)")).to_have_count(0)
    page.get_by_role("link", name="<i>plant/ti/1.1.0").click()
    expect(page.get_by_role("region", name="History")).to_be_visible()
    expect(page.get_by_text(MARKUP)).to_be_visible()
    expect(page.locator("main :is(img, b, i)")).to_have_count(0)


def test_an_integer_too_large_for_a_double_keeps_its_digits(site, gate, visit):
    page = visit(site(devices={"plant": gate("Feeder").device}), "point?device=plant&point=ti/1.1.0")
    body = '{"value":9007199254740993,"quality":"good","time":"2026-03-01T08:00:00.000Z"}'
    page.route("**/value/*", lambda route: route.fulfill(body=body))
    expect(page.get_by_role("region", name="Value")).to_contain_text("9007199254740993")


def test_the_plot_breaks_at_a_bad_value_and_the_csv_has_every_page(site, gate, visit):
    plant = gate("Feeder")
    plant.readings["1.1.0"] = {"v": "10.5"}
    page = visit(site(devices={"plant": plant.device}), "point?device=plant&point=ti/1.1.0")
    value, history = (page.get_by_role("region", name=name) for name in ("Value", "History"))
    expect(history.get_by_role("row").nth(1)).to_contain_text("10.5")
    archive_reads = plant.archive_reads
    plant.readings["1.1.0"] = {"v": "0", "f": "E"}
    expect(value.locator(".bad")).to_be_visible()
    plant.readings["1.1.0"] = {"v": "12.25"}
    expect(history.get_by_role("row").nth(1)).to_contain_text("12.25")

    assert plant.archive_reads == archive_reads > 0, "a live plot asks the device only once"
    assert history.locator("path").get_attribute("d").count("M") == 2
    expect(history.locator("rect.gap").last).to_be_visible()
    history.get_by_role("img").press("ArrowLeft")
    expect(history.get_by_role("status")).to_contain_text("12.25 Good")

    page.route("**/*format=csv*", lambda route: route.continue_(url=re.sub(r"limit=\d+", "limit=1", route.request.url)))
    with page.expect_download() as download:
        history.get_by_role("button", name="Download CSV").click()
    text = download.value.path().read_text(encoding="utf-8")
    assert text.startswith("\ufefftime,")
    assert [row["value"] for row in csv.DictReader(text.splitlines())][-3:] == ["10.5", "", "12.25"]

    history.get_by_label("Period").select_option("custom")
    history.get_by_label("From", exact=True).fill("2020-03-01T00:00")
    history.get_by_label("To", exact=True).fill("2020-03-01T06:00")
    expect(history).to_contain_text(re.compile("could not be read.*the archive is gone.*No values in this period"))
    expect(history.locator("path")).to_have_attribute("d", "")


def test_the_bridges_downtime_is_a_gap_in_an_open_plot_and_in_the_csv(site, gate, visit):
    plant = gate("Feeder")
    plant.readings["1.1.0"] = {"v": "10.5"}
    bridge = site(devices={"plant": plant.device})
    page = visit(bridge, "point?device=plant&point=ti/1.1.0")
    history = page.get_by_role("region", name="History")
    expect(history.get_by_role("row").nth(1)).to_contain_text("10.5")
    bridge.stop()
    expect(page.get_by_role("alert")).to_contain_text("The bridge does not answer.")
    bridge.start()

    expect(history.get_by_role("row")).to_contain_text(["10.5", "Offline", "10.5"])
    assert history.locator("path").get_attribute("d").count("M") == 2
    expect(history.locator("rect.gap").last).to_be_visible()
    with page.expect_download() as download:
        history.get_by_role("button", name="Download CSV").click()
    rows = list(csv.DictReader(download.value.path().read_text(encoding="utf-8-sig").splitlines()))
    assert [row["value"] for row in rows][-3:] == ["10.5", "", "10.5"]
