"""Logins, devices, languages, themes and small screens."""

import re

from playwright.sync_api import expect

from harness import free_port

USERS = {
    "anna": {"password": "тихая гавань", "access": "write"},
    "boris": {"password": "only looking", "access": "read"},
}


def log_in(page, user, password):
    expect(page.get_by_label("User", exact=True)).to_be_visible()
    page.get_by_label("User", exact=True).fill(user)
    page.get_by_label("Password").fill(password)
    page.keyboard.press("Enter")


def test_a_login_leads_to_the_page_asked_for_and_access_decides_what_it_offers(site, simulator, visit):
    bridge = site(users=USERS, devices={"door": simulator("alcobarrier").device()})
    page = visit(bridge, "point?device=door&point=LGREEN")
    log_in(page, "boris", "a guess")
    expect(page.get_by_text("The user or the password is wrong.")).to_be_visible()

    log_in(page, "boris", USERS["boris"]["password"])
    expect(page.get_by_role("region", name="Value")).to_contain_text("false")
    expect(page.get_by_text("boris · read only")).to_be_visible()
    expect(page.get_by_role("button", name="Write")).to_have_count(0)
    expect(page.get_by_role("link", name="Trace")).to_have_count(0)
    page.get_by_role("link", name="Commands").click()
    expect(page.get_by_text("Commands need write access.")).to_be_visible()
    expect(page.locator("main").get_by_role("button")).to_have_count(0)

    page.get_by_role("button", name="Log out").click()
    log_in(page, "anna", USERS["anna"]["password"])
    expect(page.get_by_role("button", name="Start a test")).to_be_visible()

    page.context.clear_cookies()
    expect(page.get_by_role("heading", name="Log in to the bridge")).to_be_visible()


def test_an_offline_device_tells_why_and_a_degraded_journal_is_announced(site, gate, visit):
    devices = {"plant": gate("Feeder").device, "lost": {"kind": "ipgate", "address": f"127.0.0.1:{free_port()}"}}
    page = visit(site(devices=devices))
    expect(page.get_by_role("region", name="plant")).to_contain_text("Online")
    expect(page.get_by_role("region", name="lost")).to_contain_text(re.compile("Offline.*refused"))
    expect(page.get_by_text("1 of 2 online")).to_be_visible()
    expect(page.get_by_text("The journal needs attention.")).to_have_count(0)

    health = {"status": "degraded", "journal": {"problem": "the disk is full", "dropped": {"values": 1200}}}
    page.route("**/healthz", lambda route: route.fulfill(status=503, json=health))
    page.reload()
    expect(page.locator("main")).to_contain_text(re.compile("needs attention.*disk is full.*Values dropped1,200"))


def test_a_dead_broker_is_plain_on_the_first_page(site, gate, mosquitto, visit):
    broker, plant = mosquitto(), gate("Feeder").device
    page = visit(site(mqtt={"url": broker.url}, devices={"plant": plant, "spare": plant | {"enabled": False}}))
    expect(page.get_by_role("region", name="MQTT")).to_contain_text("Online")
    expect(page.get_by_role("region", name="Web")).to_contain_text(re.compile(r"Connections\d · 127.0.0.1"))
    expect(page.get_by_role("region", name="plant")).to_contain_text(re.compile(r"read\d.*offset.*kB in"))
    expect(page.get_by_role("region", name="spare")).to_contain_text("Disabled by")
    expect(page.get_by_text("1 of 1 online · 1 disabled")).to_be_visible()

    broker.kill()
    expect(page.locator("main").get_by_role("alert")).to_contain_text(re.compile("MQTT has been offline.*refused"))
    broker.start()
    expect(page.get_by_role("region", name="MQTT")).to_contain_text(re.compile("Online.*Last error"))
    expect(page.get_by_text("MQTT has been offline")).to_have_count(0)


def test_language_and_theme_follow_the_browser_until_they_are_chosen(site, gate, visit):
    plant = gate("Ввод")
    plant.readings["1.1.0"] = {"v": "10.5"}
    page = visit(site(devices={"plant": plant.device}), "points?q=ВВОД", locale="ru-RU", color_scheme="dark")
    expect(page.get_by_role("row").last).to_contain_text("10,5Достоверно")
    expect(page.locator("html")).to_have_attribute("lang", "ru")
    expect(page.locator("html")).to_have_css("color-scheme", "dark")

    page.get_by_role("button", name="English").click()
    page.get_by_role("button", name="Light or dark theme").click()
    page.reload()
    expect(page.get_by_role("row").last).to_contain_text("10.5Good")
    expect(page.locator("html")).to_have_css("color-scheme", "light")


def test_every_page_fits_a_phone_in_russian(site, simulator, visit):
    bridge = site(devices={"door": simulator("alcobarrier").device()})
    page = visit(bridge, locale="ru", viewport={"width": 360, "height": 700})
    pages = {
        "devices": "На связи: 1 из 1",
        "points": "AnalyzerStat/Code",
        "point?device=door&point=config/PorogValue": "Новое значение",
        "events": "Скачать CSV",
        "commands": "Алкотест",
        "trace": "Записей нет.",
    }
    for address, words in pages.items():
        page.goto(f"{bridge.url}#/{address}")
        expect(page.locator("main")).to_contain_text(words)
        assert page.evaluate("document.documentElement.scrollWidth") == 360, address
