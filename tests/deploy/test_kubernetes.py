"""The manifest. No cluster runs it: each pod is a plain process with the pod's arguments and environment."""

import json
import os
import re
from types import SimpleNamespace

import pytest
import tomli_w
import yaml

from harness import free_port, until

from . import DEPLOY, Service, Web, check, moved, run, save, uncommented

MANIFEST = DEPLOY / "kubernetes.yaml"
OBJECTS = {each["kind"]: each for each in yaml.safe_load_all(MANIFEST.read_text())}
SET = OBJECTS["StatefulSet"]["spec"]
LABELS, POD = SET["template"]["metadata"]["labels"], SET["template"]["spec"]
(CONTAINER,) = POD["containers"]
MOUNTS = {each["name"]: each["mountPath"] for each in CONTAINER["volumeMounts"]}
CONFIG = OBJECTS["ConfigMap"]["data"]["fieldbridge.toml"]
SECRET = {"MQTT_PASSWORD": "for the broker", "PROMETHEUS_PASSWORD": "for the metrics"}


def probes(pod):
    kinds = "startup", "liveness", "readiness"
    return {kind: pod.web.status_without_login(CONTAINER[f"{kind}Probe"]["httpGet"]["path"]) for kind in kinds}


@pytest.fixture
def pod(launch, tmp_path_factory):
    def start(index, url, devices, volume=None):
        folder, web = tmp_path_factory.mktemp("pod"), Web(("prometheus", SECRET["PROMETHEUS_PASSWORD"]))
        places = {
            MOUNTS["data"]: volume or folder / "data",
            "mqtt://broker.example:1883": url,
            f"0.0.0.0:{CONTAINER['ports'][0]['containerPort']}": web.address,
        }

        def configure(devices):
            save(folder / "fieldbridge.toml", moved(CONFIG, places) + tomli_w.dumps({"devices": devices}))

        labels = LABELS | {"apps.kubernetes.io/pod-index": str(index)}
        fields = {f"metadata.labels['{name}']": value for name, value in labels.items()}
        variables = SECRET | {
            each["name"]: fields[each["valueFrom"]["fieldRef"]["fieldPath"]] for each in CONTAINER["env"]
        }
        arguments = [re.sub(r"\$\((\w+)\)", lambda match: variables[match[1]], each) for each in CONTAINER["args"]]
        arguments = [each.replace(MOUNTS["config"], str(folder)) for each in arguments]
        configure(devices)
        program = launch(Service, [os.environ["FIELDBRIDGE"], *arguments], variables)
        return SimpleNamespace(program=program, web=web, configure=configure)

    return start


@pytest.mark.parametrize("version", ["1.28", "1.37"])
def test_it_fits_the_schema(version):
    printed = run("kubernetes-validate", "--strict", "--kubernetes-version", version, MANIFEST)
    assert printed.count(" passed ") == len(OBJECTS), printed


def test_the_number_of_shards_cannot_change_under_running_pods():
    assert SET["selector"]["matchLabels"]["shards"] == LABELS["shards"] == str(SET["replicas"])


def test_its_parts_name_each_other():
    service = OBJECTS["Service"]
    assert service["metadata"]["name"] == SET["serviceName"]
    assert service["spec"]["selector"].items() <= LABELS.items()
    volumes = {each["name"]: each for each in POD["volumes"]}
    assert volumes["config"]["configMap"]["name"] == OBJECTS["ConfigMap"]["metadata"]["name"]
    assert {*volumes, *(each["metadata"]["name"] for each in SET["volumeClaimTemplates"])} == set(MOUNTS)
    assert "\nUSER {runAsUser}:{runAsGroup}\n".format(**POD["securityContext"]) in (DEPLOY / "Dockerfile").read_text()


def test_the_example_device_is_valid(tmp_path):
    assert "Devices: 1" in check(tmp_path, uncommented(CONFIG), SECRET)


def test_the_pods_share_the_devices_and_follow_the_config_map(pod, mosquitto, client, simulator):
    broker = mosquitto(users={"bridge": SECRET["MQTT_PASSWORD"], "operator": "operator"})
    operator, gate = client(broker, login=("operator", "operator")), simulator("ipgate")
    devices = {f"gate{number}": gate.device() for number in range(6)}
    pods = [pod(index, broker.url, devices) for index in range(SET["replicas"])]
    for index in range(len(pods)):
        operator.expect_status(f"bridge-{index}", "online")

    def shares():
        return [re.findall(r'device_online\{device="(\w+)"\} 1', each.web.get("/metrics").text) for each in pods]

    until(lambda: sorted(sum(shares(), [])) == sorted(devices), shares)
    assert all(shares())

    devices["new"] = gate.device()
    for each in pods:
        each.configure(devices)
    until(lambda: sorted(sum(shares(), [])) == sorted(devices), shares)
    operator.expect("fieldbridge/new/value/ti/0.2.6", value=10.5)
    assert operator.write("new", "ti/0.2.6", 2)["ok"]
    for each in pods:
        assert each.program.stop() == 0
        assert [json.loads(line) for line in each.program.log.splitlines()]
    assert len(operator.on("fieldbridge/new/result")) == 1


def test_a_pod_beyond_the_number_exits(pod):
    assert pod(SET["replicas"], f"mqtt://127.0.0.1:{free_port()}", {}).program.process.wait(30) == 2


@pytest.mark.parametrize(("has_disk", "readiness"), [(True, 200), (False, 503)])
def test_no_outage_gets_a_pod_killed(pod, tmp_path, has_disk, readiness):
    nobody = f"127.0.0.1:{free_port()}"
    (tmp_path / "file").touch()
    devices = {f"gate{number}": {"kind": "ipgate", "address": nobody} for number in range(6)}
    running = pod(0, f"mqtt://{nobody}", devices, volume=tmp_path / ("data" if has_disk else "file/data"))
    running.program.listens(running.web.port)
    until(lambda: re.search(r"poll_errors_total\{.*\} [1-9]", running.web.get("/metrics").text), "a failed poll")
    assert probes(running) == {"startup": 200, "liveness": 200, "readiness": readiness}
