"""The Debian package, unpacked into a folder. The test stands in for systemd."""

import os
import re
import shlex
import socket
from pathlib import Path

import pytest
import tomli_w
import trustme

from harness import PATIENCE, free_port

from . import DEPLOY, Service, Web, check, moved, run, save, uncommented

CONFFILE = "/etc/fieldbridge/fieldbridge.toml"
UNIT = "usr/lib/systemd/system/fieldbridge.service"
CONFIG = (DEPLOY / "debian/fieldbridge.toml").read_text()
EXAMPLES = [each for each in CONFIG.split("\n\n") if uncommented(each) != each]


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    # Compressing a debug binary would take longer than all these tests.
    quick = {"DPKG_DEB_COMPRESSOR_TYPE": "gzip", "DPKG_DEB_COMPRESSOR_LEVEL": "1"}
    return Path(run(DEPLOY / "debian/build", tmp_path_factory.mktemp("package"), environment=quick).splitlines()[-1])


@pytest.fixture(scope="module")
def root(package):
    run("dpkg-deb", "--raw-extract", package, package.parent / "root")
    return package.parent / "root"


def settings(root, key):
    return re.findall(rf"(?m)^{key}=(.*)", (root / UNIT).read_text())


def test_lintian_finds_nothing(package):
    run("lintian", "--fail-on", "error,warning", package)


def test_it_names_what_it_needs(package):
    assert run(os.environ["FIELDBRIDGE"], "--version").split()[1] == run("dpkg-deb", "-f", package, "Version").strip()
    depends = run("dpkg-deb", "--field", package, "Depends")
    assert all(each in depends for each in ("libc6 (>= ", "adduser", "ca-certificates", "procps", "tzdata")), depends


def test_the_configuration_is_private_and_survives_upgrades(package, root):
    assert re.search(rf"(?m)^-rw-r----- root/root .* \.{CONFFILE}$", run("dpkg-deb", "--contents", package))
    assert (root / "DEBIAN/conffiles").read_text().split() == [CONFFILE]
    assert "is valid" in run(root / "usr/bin/fieldbridge", "check", "--config", f"{root}{CONFFILE}")


@pytest.mark.parametrize("example", [*EXAMPLES, CONFIG], ids=[*range(len(EXAMPLES)), "all"])
def test_each_example_is_valid(example, tmp_path):
    certificate = trustme.CA().issue_cert("localhost")
    certificate.cert_chain_pems[0].write_to_path(tmp_path / "bridge.pem")
    certificate.private_key_pem.write_to_path(tmp_path / "bridge.key")
    secrets = dict.fromkeys(re.findall(r"\$\{(\w+)\}", example), "secret")
    check(tmp_path, moved(CONFIG, {example: uncommented(example)}), secrets)


def test_each_command_has_a_man_page(root):
    listing = run(root / "usr/bin/fieldbridge", "--help").partition("Commands:")[2].partition("\n\n")[0]
    commands = set(re.findall(r"(?m)^  (\S+)", listing)) - {"help"}
    assert "run" in commands
    pages = {each.name for each in (root / "usr/share/man/man1").iterdir()}
    assert {"fieldbridge.1.gz", *(f"fieldbridge-{each}.1.gz" for each in commands)} <= pages


def test_the_shells_load_their_completions(root, tmp_path):
    share, home = root / "usr/share", {"HOME": str(tmp_path)}
    bash = ". $0; COMP_WORDS=(fieldbridge sim) COMP_CWORD=1; _fieldbridge fieldbridge sim fieldbridge; echo $COMPREPLY"
    assert run("bash", "-c", bash, share / "bash-completion/completions/fieldbridge") == "simulate\n"
    fish = f"source {share}/fish/vendor_completions.d/fieldbridge.fish; complete --do-complete 'fieldbridge sim'"
    assert "simulate" in run("fish", "--no-config", "-c", fish, environment=home)
    zsh = "fpath+=$0; autoload compinit; compinit -uD; autoload +X $_comps[fieldbridge]; which _fieldbridge"
    assert "simulate" in run("zsh", "-fc", zsh, share / "zsh/vendor-completions", environment=home)


def test_systemd_accepts_the_unit_and_rates_it_safe(root, tmp_path):
    unit = tmp_path / "fieldbridge.service"
    unit.write_text(moved((root / UNIT).read_text(), {"/usr/bin/fieldbridge": root / "usr/bin/fieldbridge"}))
    # An unknown key is only a warning.
    assert "fieldbridge" not in run("systemd-analyze", "verify", "--man=no", unit)
    run("systemd-analyze", "security", "--offline=yes", "--threshold=15", unit)


def test_the_units_commands_start_reload_and_stop_the_bridge(root, launch, simulator, tmp_path):
    file, web = tmp_path / "fieldbridge.toml", Web()
    (state,) = settings(root, "StateDirectory")
    listeners = {"web": web.address, "mqtt": f"127.0.0.1:{free_port()}", "opcua": f"127.0.0.1:{free_port()}"}
    config = moved(CONFIG, {f"/var/lib/{state}": tmp_path / "data"})
    config += tomli_w.dumps({name: {"listen": address} for name, address in listeners.items()})

    def commands(key, main=0):
        places = {"/usr/bin/fieldbridge": root / "usr/bin/fieldbridge", CONFFILE: file, "$MAINPID": main}
        return [[str(places.get(word, word)) for word in shlex.split(line)] for line in settings(root, key)]

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        manager.settimeout(PATIENCE)

        def expect(state):
            # The watchdog's messages would keep an endless loop from timing out.
            assert any(state in manager.recv(4096).decode().splitlines() for _ in range(4 * PATIENCE)), state

        save(file, config)
        (start,) = commands("ExecStart")
        bridge = launch(Service, start, {"NOTIFY_SOCKET": tmp_path / "notify", "WATCHDOG_USEC": 1_000_000})
        expect("READY=1")
        assert web.status_without_login("/healthz") == 200
        expect("WATCHDOG=1")

        verify, signal = commands("ExecReload", bridge.process.pid)
        save(file, config + tomli_w.dumps({"devices": {"gate": simulator("ipgate").device()}}))
        run(*verify)
        run(*signal)
        expect("RELOADING=1")
        expect("READY=1")
        web.expect_metric('fieldbridge_device_online{device="gate"} 1')

        save(file, config + "[devices.gate]\n")
        run(*verify, status=2)
        assert bridge.stop() == 0
        expect("STOPPING=1")
    assert (tmp_path / "data/journal.db").exists()
    run(*start, status=int(*settings(root, "RestartPreventExitStatus")))
