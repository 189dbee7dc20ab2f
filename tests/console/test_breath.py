"""Green means this test, now: two visitors, with each kind of gap between them. And no command is sent late."""

import contextlib
import re
import signal
import threading
import time
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from harness import until
from harness.door import NO_BREATH, PURGE, STANDBY, TESTING, Alcobarrier, Link

AWAY = "The bridge does not answer."
UNCONFIRMED = "may have been carried out"
# Counts the passes that are drawn from now on, however briefly.
COUNT_PASSES = """card => {
    window.passes = 0;
    const count = () => (window.passes += card.querySelectorAll(".outcome .good").length);
    new MutationObserver(count).observe(card.querySelector(".outcome"), { childList: true });
}"""
WRONG_CLOCK = """{
    const Real = Date;
    window.Date = class extends Real {
        constructor(...given) { super(...(given.length ? given : [Date.now()])); }
        static now() { return Real.now() + %d * 3600000; }
    };
}"""


class Entrance:
    """An analyser, a bridge and a browser, with a link between each two. The first visitor has just passed."""

    def __init__(self, serve, site, visit, script):
        self.analyser = serve(Alcobarrier())
        self.device_link = serve(Link(self.analyser.port))
        address = f"127.0.0.1:{self.device_link.port}"
        device = {"kind": "alcobarrier", "address": address, "poll": "500ms", "writable": ["startTest"]}
        self.bridge = site(devices={"door": device})
        self.browser_link = serve(Link(int(self.bridge.config["web"]["listen"].rpartition(":")[2])))
        self.page = visit(self.browser_link, "commands", script)
        self.card = self.page.get_by_role("region", name="Breath test")
        self.outcome = self.card.locator(".outcome")
        expect(self.card).to_contain_text("Ready for a test")
        until(lambda: self.analyser.streams, "the bridge follows the analyser")
        self.analyser.blow(0.01)
        expect(self.outcome.locator(".good")).to_contain_text("Passed: within the limit0.01 mg/l")
        self.analyser.show(STANDBY)
        expect(self.card).to_contain_text("Ready for a test")
        self.card.evaluate(COUNT_PASSES)

    def start(self):
        self.card.get_by_role("button", name="Start a test").click()
        self.page.get_by_role("button", name="Send").click()

    def shows_no_outcome(self):
        """The bridge clears an outcome after 30 s in any case, so a longer wait would prove nothing."""
        expect(self.outcome).to_be_empty(timeout=10_000)

    def passes_only_the_next_visitor(self):
        assert self.page.evaluate("window.passes") == 0
        self.analyser.show(STANDBY)
        expect(self.card).to_contain_text("Ready for a test")

        def is_passed():
            # A test that ends just after a gap may be late.
            self.analyser.blow(0.02)
            self.page.wait_for_timeout(500)
            return "Passed: within the limit0.02" in self.outcome.text_content()

        until(is_passed, "the next visitor's pass")
        expect(self.card.get_by_role("alert")).to_be_empty()

    @contextlib.contextmanager
    def bridge_paused(self):
        self.bridge.process.send_signal(signal.SIGSTOP)
        yield
        self.bridge.process.send_signal(signal.SIGCONT)

    @contextlib.contextmanager
    def bridge_stopped(self):
        self.bridge.stop()
        yield
        self.bridge.start()


@pytest.fixture
def entrance(serve, site, visit):
    return lambda script="": Entrance(serve, site, visit, script)


GAPS = {
    "the device's link drops": lambda door: door.device_link.dropped(),
    "the device's link stalls": lambda door: door.device_link.stalled(),
    "the browser's link drops": lambda door: door.browser_link.dropped(),
    "the browser's link stalls": lambda door: door.browser_link.stalled(),
    "the bridge is paused": Entrance.bridge_paused,
    "the bridge is stopped": Entrance.bridge_stopped,
}


@pytest.mark.parametrize("gap", GAPS)
def test_a_pass_does_not_outlive_a_gap_in_which_the_next_visitor_fails(entrance, gap):
    door = entrance()
    with GAPS[gap](door):
        door.analyser.blow(0.5)
        door.shows_no_outcome()
    expect(door.card).to_contain_text("The test has ended")
    expect(door.outcome).not_to_contain_text("Passed")
    door.passes_only_the_next_visitor()


@pytest.mark.parametrize("gap", ["the device's link drops", "the device's link stalls"])
def test_a_whole_test_within_three_seconds_without_the_device_ends_the_pass(entrance, gap):
    door = entrance()
    with GAPS[gap](door):
        door.analyser.blow(0.5)
        door.analyser.show(STANDBY)
        time.sleep(3)
    expect(door.outcome).not_to_contain_text("Passed", timeout=10_000)
    door.passes_only_the_next_visitor()


def test_a_pass_that_a_stalled_stream_delivers_afterwards_is_never_drawn(entrance):
    door = entrance()
    with door.browser_link.stalled(requests=False):
        with door.page.expect_request("**/api/stream*"):
            door.analyser.blow(0.03)
        # The new stream begins with that pass.
        time.sleep(0.5)
        door.analyser.blow(0.5)
        time.sleep(0.5)
    expect(door.outcome).to_contain_text("Failed: above the limit0.5 mg/l")
    door.passes_only_the_next_visitor()


def test_a_pass_that_waited_for_a_frozen_tab_is_never_drawn(entrance):
    door = entrance()
    visitors = [threading.Timer(delay, door.analyser.blow, [result]) for delay, result in [(1, 0.03), (2, 0.5)]]
    for visitor in visitors:
        visitor.start()
    door.page.evaluate("for (const end = performance.now() + 5000; performance.now() < end; );")
    expect(door.outcome).to_contain_text("Failed")
    door.passes_only_the_next_visitor()


@pytest.mark.parametrize("gap", ["the device's link stalls", "the bridge is paused"])
def test_a_late_pass_is_not_shown(entrance, gap):
    door = entrance()
    with GAPS[gap](door):
        door.analyser.blow(0.03)
        time.sleep(7)
    expect(door.card).to_contain_text("The test has ended")
    expect(door.outcome).to_be_empty()
    door.passes_only_the_next_visitor()


def test_a_refused_start_ends_the_pass(entrance):
    door = entrance()
    door.analyser.on_start = lambda: "Fail"
    door.start()
    expect(door.card.get_by_role("alert")).to_contain_text("The device refused.")
    expect(door.outcome).to_be_empty(timeout=1)
    door.passes_only_the_next_visitor()


def test_a_start_that_hangs_at_the_device_ends_the_pass_also_after_a_reload(entrance):
    door = entrance()
    released = threading.Event()
    door.analyser.on_start = lambda: released.wait(60) and "Fail"
    door.start()
    until(lambda: door.analyser.starts, "the start")
    expect(door.outcome).to_be_empty(timeout=1)
    door.page.reload()
    expect(door.card).to_contain_text("Ready for a test")
    expect(door.outcome).to_be_empty(timeout=1)
    released.set()


def test_a_start_that_begins_with_a_purge_ends_the_pass(entrance):
    door = entrance()
    door.analyser.on_start = lambda: door.analyser.show(PURGE) or "Ok"
    door.start()
    expect(door.card).to_contain_text("The analyser is not ready")
    expect(door.outcome).to_be_empty(timeout=1)
    door.analyser.show(TESTING, AdCode=0)
    door.analyser.show(NO_BREATH)
    expect(door.outcome.locator(".uncertain")).to_contain_text("No result: nobody blew")
    door.passes_only_the_next_visitor()


def test_a_start_that_never_reaches_the_bridge_hides_the_pass_and_is_given_up(entrance):
    door = entrance()
    door.page.route("**/call/startTest", lambda _: None)
    door.start()
    expect(door.card).to_contain_text("Waiting for the device")
    expect(door.outcome).to_be_empty(timeout=1)
    expect(door.card.get_by_role("alert")).to_contain_text(UNCONFIRMED, timeout=60_000)
    door.passes_only_the_next_visitor()


def test_no_command_is_sent_while_the_bridge_is_away_and_the_pass_does_not_come_back(entrance):
    door = entrance()
    with door.browser_link.stalled():
        expect(door.page.locator("#link")).to_contain_text(AWAY)
        door.start()
        expect(door.card.get_by_role("alert")).to_contain_text("Nothing was sent.")
    expect(door.card).to_contain_text("Ready for a test")
    door.passes_only_the_next_visitor()
    assert door.analyser.starts == 0


@pytest.mark.parametrize("hours", [-5, 5])
def test_a_wrong_browser_clock_changes_neither_a_result_nor_a_deadline(entrance, hours):
    door = entrance(WRONG_CLOCK % hours)
    shown = door.outcome.text_content()
    ended = datetime.fromisoformat(re.search(r"\d{4}-.*", shown)[0]).replace(tzinfo=UTC)
    assert abs(datetime.now(UTC) - ended) < timedelta(minutes=1)
    time.sleep(1)
    door.page.reload()
    expect(door.outcome).to_have_text(shown)

    door.start()
    expect(door.card).to_contain_text("Blow into the mouthpiece")

    held = []
    door.page.route("**/call/startTest", lambda route: held.append(route))
    door.start()
    with door.browser_link.stalled():
        expect(door.card.get_by_role("alert")).to_contain_text(UNCONFIRMED, timeout=20_000)
    # The request reaches the bridge after the user was told to check the device.
    late = door.page.request.post(f"{door.bridge.url}api/door/call/startTest", data=held[0].request.post_data_json)
    assert (late.json()["error"], door.analyser.starts) == ("busy", 1)
