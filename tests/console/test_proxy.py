"""The console and the API behind nginx, under a sub-path, with the recipe from the docs."""

import re
from pathlib import Path
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from harness import free_port, until
from harness.programs import Program

RECIPE = re.search(r"(?s)```nginx\n(.*?)```", (Path(__file__).parents[2] / "docs/http.md").read_text("utf-8"))[1]
USERS = {"anna": {"password": "secret", "access": "write"}}


class Nginx(Program):
    """Serves each bridge under its name."""

    def __init__(self, folder, **bridges):
        super().__init__(folder, "nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr")
        self.port = free_port()
        locations = "".join(
            RECIPE.replace("/bridge", f"/{name}").replace("127.0.0.1:8080", bridge.config["web"]["listen"])
            for name, bridge in bridges.items()
        )
        paths = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        http = f"access_log off; {paths} server {{ listen 127.0.0.1:{self.port}; {locations} }}"
        (folder / "nginx.conf").write_text(f"daemon off; master_process off; pid pid; events {{}} http {{ {http} }}")

    def start(self):
        super().start()
        self.listens(self.port)
        return self


@pytest.fixture
def proxy(launch):
    return lambda **bridges: f"http://127.0.0.1:{launch(Nginx, **bridges).port}"


def log_in(page):
    page.get_by_label("User", exact=True).fill("anna")
    page.get_by_label("Password").fill("secret")
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Log out")).to_be_visible()


def test_the_console_stays_under_its_sub_path(site, simulator, proxy, visit):
    url = proxy(north=site(users=USERS, devices={"door": simulator("alcobarrier").device()})) + "/north/"
    page = visit(SimpleNamespace(url=url), "commands")
    log_in(page)
    # The card follows the event stream.
    expect(page.get_by_text("Ready for a test")).to_be_visible()
    assert page.locator(".brand img").evaluate("image => image.naturalWidth")

    assert page.request.post(f"{url}api/door/set/LGREEN", data="true").ok
    history = f"{url}api/door/history/LGREEN?limit=1"
    assert until(lambda: page.request.get(history).headers.get("link")).startswith("</north/api/door/history/LGREEN?")
    pages = "async () => (await (await import('./console/api.js')).past(['door', 'history', 'LGREEN'], {limit: 1}, 9))"
    until(lambda: [item["value"] for item in page.evaluate(pages)["items"]][-2:] == [False, True], "both pages")
    # The proxy must not fold one point's name into another's.
    assert page.request.get(f"{url}api/door/value/x%2F..%2FLGREEN").status == 404

    page.get_by_role("link", name="Devices").click()
    expect(page.get_by_text("1 of 1 online")).to_be_visible()
    page.get_by_role("button", name="Log out").click()
    expect(page.get_by_role("heading", name="Log in to the bridge")).to_be_visible()
    assert not page.context.cookies()


def test_the_cookie_goes_only_to_its_own_sub_path(site, proxy, visit):
    root = proxy(north=site(users=USERS))
    page = visit(SimpleNamespace(url=f"{root}/north/"))
    log_in(page)
    assert [cookie["path"] for cookie in page.context.cookies()] == ["/north/"]
    assert page.request.get(f"{root}/north").url == f"{root}/north/"
