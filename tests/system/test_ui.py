"""The local page: its guards over plain HTTP, and the page itself in headless Chromium.

With STAGEFS_SCREENSHOTS naming a folder, the browser test saves pictures there.
"""
import http.client
import json
import os
import socket
from urllib.parse import urlsplit

import pytest

from harness import MIB, content, fill, noise, programs_folder, wait_for

MARKUP = "<script>alert(1)<img src=x>"
LAPTOPS = f"the same line\n</pre>{MARKUP}\n"


def start_ui(world, mount):
    ui = world.spawn("stagefs", "-C", mount.path, "ui")
    wait_for("the address is printed", lambda: "Ctrl-C" in ui.log())
    return urlsplit(ui.log().splitlines()[0])


def test_guards(world, mount):
    url = start_ui(world, mount)

    def ask(path, command=None, **headers):
        connection = http.client.HTTPConnection(url.netloc, timeout=30)
        connection.request("POST" if command else "GET", path, command and json.dumps(command), headers)
        with connection.getresponse() as response:
            return response.status

    own = f"http://{url.netloc}"
    assert ask(url.path) == ask(url.path + "status", Host=f"localhost:{url.port}") == 200
    assert ask("/") == ask("/status") == ask("/" + "0" * 32 + "/status") == 403
    assert ask(url.path + "status", Host=f"other.example:{url.port}") == 403
    assert ask(url.path + "status", Origin="http://other.example") == 403
    command = url.path + "command"
    assert ask(command, ["role", "add", "no"]) == ask(command, ["role", "add", "no"], Origin="null") == 403
    assert ask(command, ["config", "set", "cache.size", "2M"], Origin=own) == 403
    assert ask(command, ["pin", "."], Origin=own) == 403
    conflict = url.path + "conflict"
    (mount / "private").write_text("in no conflict")
    assert ask(conflict, ["private"]) == 403 and ask(conflict, ["private"], Origin=own) == 409
    mount.cli("offline")
    for side in mount.path, world.export:
        (side / "both").write_text(str(side))
    mount.cli("online")
    mount.cli("sync")
    assert ask(conflict, ["both"], Origin=own) == 200
    assert ask(conflict, ["a", "b"], Origin=own) == 400
    assert ask(command, {"not": "a list"}, Origin=own) == ask(command, ["role", 1], Origin=own) == 400
    assert ask(command, ["role", "add", "x" * 200_000], Origin=own) == 413
    assert ask(command, ["role", "add", "yes"], Origin=own) == 200
    assert [role["name"] for role in mount.status()["roles"]] == ["default", "yes"]

    with socket.socket() as probe:
        assert probe.connect_ex(("127.0.0.2", url.port)) != 0
    world.run("stagefs", "-C", mount.path, "ui", "--port", url.port,
              check=False).assert_refused("--port", status=1)


@pytest.fixture
def browser(world):
    program = (programs_folder() / "stagefs").read_bytes()
    if b"__asan_init" in program or b"__tsan_init" in program:
        pytest.skip("the browser runs only against the plain build; test_guards covers the server here")
    from selenium import webdriver
    from selenium.webdriver.chrome.service import Service
    options = webdriver.ChromeOptions()
    for flag in ("headless=new", "disable-gpu", "disable-dev-shm-usage", "disable-background-networking",
                 "disable-component-update", "disable-quic", "disable-sync", "no-first-run",
                 "no-proxy-server", "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
                 f"user-data-dir={world.folder('browser')}", *["no-sandbox"] * (os.geteuid() == 0)):
        options.add_argument(f"--{flag}")
    driver = webdriver.Chrome(service=Service("/usr/bin/chromedriver", env=world.machine("browser").env),
                              options=options)
    driver.implicitly_wait(30)
    yield driver
    driver.quit()


def look(browser, name, width, scheme):
    """Checks that the page fits the width, and returns its background colour."""
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia",
                            {"features": [{
                                "name": "prefers-color-scheme",
                                "value": scheme
                            }]})
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", {
        "width": width, "height": 1500 if width > 700 else 2800, "deviceScaleFactor": 1, "mobile": False})
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    if "STAGEFS_SCREENSHOTS" in os.environ:
        browser.save_screenshot(os.path.join(os.environ["STAGEFS_SCREENSHOTS"], f"{name}.png"))
    return browser.execute_script("return getComputedStyle(document.body).backgroundColor")


def test_the_page_shows_and_steers_the_mount(world, surrogate, browser):
    def find(selector):
        return browser.find_element("css selector", selector)

    def shows(selector, text):
        wait_for(f"{selector} shows {text}", lambda: text in find(selector).text)

    def role():
        return mount.status()["roles"][-1]

    names = fill(world.export, 4, folder="papers")
    odd = os.fsdecode(MARKUP.encode() + b"\xff")
    (world.export / odd).write_text("first")
    mount = world.mount(surrogates=[surrogate])
    mount.stage()
    url = start_ui(world, mount)
    browser.get(url.geturl())
    shows("#pump-link", "connected")
    shows("#surrogates .link", "active")
    shows("#staging-text", "5 files staged")
    assert all(content(mount / name) for name in [*names, odd])
    find("#plot rect.surrogate")

    find("#new-role input").send_keys("thesis\n")
    find("[aria-label='A folder to add to thesis']").send_keys("absent\n")
    shows("#message", "absent")
    find("[aria-label='A folder to add to thesis']").send_keys("\b" * 6 + "papers\n")
    find("[aria-label='Priority of papers in thesis']").send_keys("\ue009a\ue000700\t")
    find("#roles > :last-child [role=switch]").send_keys(" ")
    wait_for("the role is as edited", lambda: role() == {
        "name": "thesis", "on": True, "paths": [{"path": "papers", "priority": 700}]})

    find("#new-pin input").send_keys("papers\n")
    shows("#pins", "papers")
    mount.cli("pin", odd)
    shows("#pins", MARKUP + "\\xff")
    find("#pins > :last-child button").click()
    wait_for("one pin is left", lambda: [pin["path"] for pin in mount.status()["pins"]] == ["papers"])

    find("#link-switch").click()
    shows("#pump-link", "disconnected")
    (mount / odd).write_text(LAPTOPS)
    (world.export / odd).write_bytes(b"the same line\nthe desktop's \xff\n")
    (mount / names[0]).unlink()
    (world.export / names[0]).write_bytes(b"\0binary")
    shows("#unsent", "change")
    shows("#unsent-files", MARKUP + "\\xff")
    find("#link-switch").click()
    shows("#conflicts", MARKUP + "\\xff")
    shows("#conflicts [data-side=laptop] pre", LAPTOPS.strip())
    assert find("#conflicts [data-side=desktop] mark").text.strip() == "the desktop's \ufffd"
    shows("#conflicts > :last-child [data-side=laptop]", "Removed")
    shows("#conflicts > :last-child [data-side=desktop]", "not text")

    mount.cli("config", "set", "upload.rate", "32K")
    (mount / f"large {MARKUP}").write_bytes(noise(MIB, "large"))
    shows("#transfers", f"Sending large {MARKUP}")
    shows("#transfers", " left")
    assert browser.execute_script("return document.querySelectorAll('main script, main img').length") == 0
    assert look(browser, "wide", 1100, "light") != look(browser, "phone", 360, "dark")

    mount.cli("config", "set", "upload.rate", "0")
    find("#conflicts button[value=laptop]").click()
    browser.switch_to.alert.accept()
    wait_for("the laptop's version wins", lambda: content(world.export / odd) == LAPTOPS.encode())
    find("[aria-label='Remove papers from thesis']").click()
    wait_for("the folder is gone", lambda: role()["paths"] == [])
    loaded = browser.execute_script("return performance.getEntriesByType('resource').map(each => each.name)")
    assert loaded and all(name.startswith(url.geturl()) for name in loaded)
