"""The image and the Compose file. No engine runs them: their commands and configuration run as plain processes."""

import getpass
import json
import os
import re
from types import SimpleNamespace

import pytest
import tomli_w
import yaml
from paho.mqtt import MQTTException, publish

from harness import free_port

from . import DEPLOY, Service, Web, check, moved, run, save, uncommented

DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
CONFIG = (DEPLOY / "compose/fieldbridge/fieldbridge.toml").read_text()
DOT_ENV = {"ADMIN_PASSWORD": "admin's", "BRIDGE_PASSWORD": 'a: "b" $c', "HOMEASSISTANT_PASSWORD": "-home"}


def environment(service):
    """What Compose makes of ${NAME:?complaint} and ${NAME:-default}."""

    def value(match):
        return DOT_ENV[match[1]] if match[2] == "?" else DOT_ENV.get(match[1], match[3])

    variables = SERVICES[service]["environment"].items()
    return {name: re.sub(r"\$\{(\w+):([?-])(.*)\}", value, text) for name, text in variables}


def health_check(web, status):
    command = json.loads(re.search(r"HEALTHCHECK .*\n +CMD (.*)", DOCKERFILE)[1])
    url = moved(re.search(r"ENV HEALTH_URL=(.*)", DOCKERFILE)[1], {"127.0.0.1:8080": web.address})
    return run(*command, environment={"HEALTH_URL": url}, status=status)


@pytest.fixture
def broker(launch, tmp_path_factory):
    folder, port, service = tmp_path_factory.mktemp("config"), free_port(), SERVICES["mosquitto"]
    places = {
        "/mosquitto/config": folder,
        "/mosquitto/data": folder,
        "/tmp": folder,
        "1883 0.0.0.0": f"{port} 127.0.0.1",
    }
    for source, target, _ in (each.split(":") for each in service["volumes"] if each.startswith("./")):
        text = (DEPLOY / source).read_text()
        used = {old: new for old, new in places.items() if old in text}
        (folder / target.removeprefix("/mosquitto/config/")).write_text(moved(text, used) if used else text)
    with open(folder / "mosquitto.conf", "a") as conf:
        # Started by root, it would become a user who cannot read the test's folder.
        conf.write(f"user {getpass.getuser()}\n")
    assert re.findall(r"(?m)^listener (.*)", (folder / "mosquitto.conf").read_text()) == [f"{port} 127.0.0.1"]
    command = [each.replace("/mosquitto/config", str(folder)) for each in service["command"]]
    launch(Service, command, environment("mosquitto")).logs(r"mosquitto version \S+ running")
    return SimpleNamespace(plain_port=port)


@pytest.fixture
def container(launch, broker, tmp_path):
    """`container()` runs the image's command on the Compose configuration."""

    def start(data_dir=tmp_path / "data"):
        web, file = Web(("admin", DOT_ENV["ADMIN_PASSWORD"])), tmp_path / "fieldbridge.toml"
        places = {
            "/var/lib/fieldbridge": data_dir,
            "mosquitto:1883": f"127.0.0.1:{broker.plain_port}",
            "0.0.0.0:8080": web.address,
            "0.0.0.0:4840": f"127.0.0.1:{free_port()}",
        }
        save(file, moved(CONFIG, places))
        arguments = json.loads(re.search(r"(?m)^CMD (.*)", DOCKERFILE)[1])
        program = launch(Service, [os.environ["FIELDBRIDGE"], *arguments], environment("fieldbridge"), home=tmp_path)
        program.listens(web.port)
        return SimpleNamespace(program=program, web=web, file=file)

    return start


def test_the_files_pass_their_linters():
    run("hadolint", DEPLOY / "Dockerfile")
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")


def test_the_build_context_has_all_that_is_copied():
    allowed = re.findall(r"(?m)^!(.*)", (DEPLOY.parent / ".dockerignore").read_text())
    copied = [source for line in re.findall(r"(?m)^COPY (?!--from)(.*)", DOCKERFILE) for source in line.split()[:-1]]
    assert sorted(copied) == sorted(allowed)
    assert all(list(DEPLOY.parent.glob(source)) for source in copied)


def test_nothing_is_open_to_the_network_or_has_a_default_password():
    for name, service in SERVICES.items():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"]), name
        assert all(":?" in text for key, text in service["environment"].items() if "PASSWORD" in key), name


def test_the_example_device_is_valid(tmp_path):
    assert "Devices: 1" in check(tmp_path, uncommented(CONFIG), environment("fieldbridge"))


def test_home_assistant_finds_and_commands_a_device_that_is_saved_into_the_file(container, broker, client, simulator):
    bridge = container()
    home = client(broker, login=("homeassistant", DOT_ENV["HOMEASSISTANT_PASSWORD"]))
    home.expect_status("bridge", "online")
    save(bridge.file, bridge.file.read_text() + tomli_w.dumps({"devices": {"gate": simulator("ipgate").device()}}))

    home.expect("homeassistant/#", unique_id="fieldbridge/gate/ti/0.2.6")
    home.expect("fieldbridge/gate/value/ti/0.2.6", value=10.5)
    assert home.write("gate", "ti/0.2.6", 2)["ok"]
    bridge.web.expect_metric('fieldbridge_device_online{device="gate"} 1')
    assert bridge.web.status_without_login("/api/devices") == 401
    assert '"ok"' in health_check(bridge.web, status=0)
    assert bridge.program.stop() == 0
    health_check(bridge.web, status=1)


@pytest.mark.parametrize("login", [None, {"username": "homeassistant", "password": "wrong"}])
def test_the_broker_needs_a_login(broker, login):
    with pytest.raises(MQTTException, match="authori"):
        publish.single("fieldbridge/door/set/OUT1", "1", hostname="127.0.0.1", port=broker.plain_port, auth=login)


def test_a_failed_disk_does_not_get_the_container_restarted(container, tmp_path):
    (tmp_path / "file").touch()
    bridge = container(data_dir=tmp_path / "file/data")
    assert bridge.web.status_without_login("/healthz") == 503
    assert '"degraded"' in health_check(bridge.web, status=0)
