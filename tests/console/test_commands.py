"""Writes, methods, the breath test, events and the trace."""

import csv
import os
import re
import subprocess

import pytest
from playwright.sync_api import expect

RECORD_STEPS = """steps => {
    window.steps = [];
    const record = () => window.steps.push(steps.querySelector("[aria-current]")?.textContent);
    new MutationObserver(record).observe(steps, { childList: true });
}"""


@pytest.fixture
def door(site, simulator):
    return site(devices={"door": simulator("alcobarrier").device()})


def posts(page):
    """A list that grows by the body of each POST, less its `expires`."""
    bodies = []

    def note(request):
        if request.method == "POST":
            bodies.append(request.post_data_json)
            del bodies[-1]["expires"]

    page.on("request", note)
    return bodies


def send(page, opener):
    """Presses a button and confirms. Gives the dialog."""
    opener.click()
    page.get_by_role("button", name="Send").click()
    return page.get_by_role("dialog")


def test_a_write_by_keyboard_is_sent_only_once_it_is_confirmed(door, visit):
    page = visit(door, "point?device=door&point=config/PorogValue")
    sent, dialog, field = posts(page), page.get_by_role("dialog"), page.get_by_label("New value")
    field.fill("0,25")
    page.keyboard.press("Enter")
    expect(dialog).to_contain_text(re.compile("door.*config/PorogValue.*0,25"))
    page.keyboard.press("Enter")
    expect(dialog).to_have_count(0)
    expect(field).to_be_focused()
    assert sent == []

    for key in "Enter", "Tab", "Enter":
        page.keyboard.press(key)
    expect(dialog).to_contain_text("The device confirmed the command.")
    page.keyboard.press("Escape")
    expect(page.get_by_role("region", name="Value")).to_contain_text("0.25")
    assert sent == [{"value": "0,25"}]

    field.fill("250")
    expect(send(page, page.get_by_role("button", name="Write"))).to_contain_text("The value is not valid.")


def test_a_command_whose_answer_is_lost_may_have_happened_and_is_not_repeated(door, visit):
    page = visit(door, "point?device=door&point=LGREEN")
    sent = posts(page)
    page.route("**/set/*", lambda route: (route.fetch(), route.abort()))
    page.get_by_label("New value").select_option("true")
    expect(send(page, page.get_by_role("button", name="Write"))).to_contain_text("may have been carried out")
    page.get_by_role("button", name="Close").click()
    expect(page.get_by_role("region", name="Value").locator(".value")).to_have_text("true")
    assert sent == [{"value": True}]


def test_a_method_gets_only_the_arguments_that_were_filled_in(site, simulator, visit):
    page = visit(site(devices={"door": simulator("alcobarrier").device(writable=["beep"])}), "commands")
    sent, beep = posts(page), page.get_by_role("region", name="beep")
    beep.get_by_role("textbox").first.fill("2")
    expect(send(page, beep.get_by_role("button"))).to_contain_text("The device confirmed the command.")
    assert sent == [{"count": "2"}]
    page.keyboard.press("Escape")
    expect(page.get_by_role("region", name="setTime")).to_contain_text("Not in the device’s “writable” list.")


def test_a_breath_test_is_shown_step_by_step_and_then_among_the_events(door, visit):
    page = visit(door, "commands")
    breath = page.get_by_role("region", name="Breath test")
    # The simulator's first visitor. The next leaves time for a test of our own.
    expect(breath.locator(".bad")).to_contain_text("Failed: above the limit0.43 mg/l")
    expect(breath).to_contain_text("Ready for a test")

    breath.get_by_role("list").evaluate(RECORD_STEPS)
    send(page, breath.get_by_role("button", name="Start a test"))
    expect(breath).not_to_contain_text("Failed")
    expect(breath).to_contain_text("Passed: within the limit0.01 mg/l")
    expect(breath).to_contain_text("Ready for a test")
    assert page.evaluate("window.steps") == ["Waiting", "Blowing", "Analysis", "Result", "Ready"]

    page.get_by_role("link", name="Events").click()
    tests = page.get_by_role("row").filter(has_text="outcome:")
    expect(tests).to_contain_text(["outcome: pass", "outcome: fail"])
    page.get_by_label("Period").select_option("1d")
    expect(tests).to_contain_text(["outcome: pass", "outcome: fail"])
    expect(page.get_by_role("row").nth(40)).to_be_attached()
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    events = csv.DictReader(download.value.path().read_text(encoding="utf-8-sig").splitlines())
    assert [event["outcome"] for event in events if event["type"] == "test"][:2] == ["fail", "pass"]


def test_a_trace_is_recorded_read_and_downloaded_for_decode(site, simulator, visit):
    page = visit(site(devices={"boiler": simulator("uvp280").device()}), "trace")
    page.get_by_role("button", name="Record").click()
    # The newest exchanges may have no reply yet.
    page.locator("summary").nth(3).click()
    expect(page.locator("details[open]")).to_contain_text(re.compile("Request.*<.*Reply.*<", re.S))
    with page.expect_download() as download:
        page.get_by_role("button", name="Download").click()
    decoded = subprocess.check_output([os.environ["FIELDBRIDGE"], "decode", "uvp280", download.value.path()], text=True)
    assert "RP1_Pu" in decoded

    page.get_by_role("button", name="Stop and clear").click()
    expect(page.get_by_text("Nothing is recorded.")).to_be_visible()
    expect(page.locator("summary")).to_have_count(0)
