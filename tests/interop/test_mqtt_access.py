"""TLS and logins at Mosquitto, and what the log says when they fail."""

import signal
import ssl
import subprocess

import pytest
import trustme

from harness import free_port, until

PASSWORD = "пароль with blanks"
LOGIN = {"username": "bridge", "password": PASSWORD}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The paths of two authorities, and of the certificates that they issued."""
    folder, ours, other = tmp_path_factory.mktemp("certificates"), trustme.CA(), trustme.CA()
    blobs = {"ca": ours.cert_pem, "other_ca": other.cert_pem}
    for name, issuer in ("broker", ours), ("bridge", ours), ("stranger", other):
        issued = issuer.issue_cert(f"{name}.example", common_name=name)
        blobs |= {name: issued.cert_chain_pems[0], f"{name}_key": issued.private_key_pem}
    for name, blob in blobs.items():
        blob.write_to_path(folder / name)
    return {name: str(folder / name) for name in blobs}


@pytest.fixture
def dial(mosquitto, simulator, bridge, files):
    """Gives a broker and a bridge that would trust it, but for `keys`. A key of None is left out."""

    def start(settings, has_tls=True, scheme="mqtts", **keys):
        tls = {"cafile": files["ca"], "certfile": files["broker"], "keyfile": files["broker_key"]}
        broker = mosquitto(**(tls if has_tls else {}), **settings)
        trust = {"ca": "ca", "tls_name": "broker.example"} if scheme == "mqtts" else {}
        keys = {
            key: files[value] if key in ("ca", "cert", "key") else value
            for key, value in (trust | keys).items()
            if value
        }
        section = {"url": f"{scheme}://127.0.0.1:{broker.port}"} | keys
        return broker, bridge(mqtt=section, devices={"gate": simulator("ipgate").device()})

    return start


@pytest.mark.parametrize("version", ["3.1.1", "5"])
def test_tls_with_a_client_certificate_and_a_login_carries_values_and_writes(dial, client, version):
    settings = {"require_certificate": "true", "users": {"bridge": PASSWORD, "anna": "a"}}
    broker, running = dial(settings, version=version, cert="bridge", key="bridge_key", **LOGIN)
    watcher = client(broker, login=("anna", "a"))
    watcher.expect("fieldbridge/gate/value/ti/0.2.6", value=10.5)
    assert watcher.write("gate", "ti/0.2.6", 3)["ok"]
    assert running.stop() == 0
    watcher.expect_status("bridge", "offline")
    assert "WARN" not in running.log
    assert PASSWORD not in running.log


def test_the_systems_roots_serve_when_there_is_no_ca(dial, files, client, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", files["ca"])
    broker, _ = dial({}, ca=None)
    client(broker).expect_status("bridge", "online")


@pytest.mark.parametrize("version", ["3.1.1", "5"])
@pytest.mark.parametrize("login", [{}, {"username": "bridge", "password": "not-this-one"}], ids=["none", "wrong"])
def test_a_refused_login_is_logged_with_the_cure(dial, version, login):
    _, running = dial({"users": {"bridge": PASSWORD}}, version=version, **login)
    running.logs("refused the login: check `username` and `password`")
    assert "not-this-one" not in running.log


FAILURES = {
    "unknown authority": ({}, {"ca": "other_ca"}, "not from a trusted authority: set `ca`"),
    "wrong name": ({}, {"tls_name": None}, r'is for \["broker.example"\], not "127.0.0.1".* set `tls_name`'),
    "no client certificate": ({"require_certificate": "true"}, {}, "client certificate.* `cert` and `key`"),
    "foreign client certificate": (
        {"require_certificate": "true"},
        {"cert": "stranger", "key": "stranger_key"},
        "client certificate.* `cert` and `key`",
    ),
    "mqtt to a TLS port": ({}, {"scheme": "mqtt"}, "start `url` with mqtts://|the scheme and port of `url`"),
    "mqtts to a plain port": ({}, {"has_tls": False}, "take the `s` out of the address's scheme"),
}


@pytest.mark.parametrize("failure", FAILURES)
def test_a_tls_failure_is_logged_with_the_cure(dial, failure):
    settings, keys, cure = FAILURES[failure]
    _, running = dial(settings, **keys)
    running.logs(f"WARN.*({cure})")
    assert "MQTT: connected" not in running.log


def test_a_self_signed_certificate_serves_as_its_own_ca(mosquitto, bridge, client, tmp_path):
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key -out cert"
    subprocess.run(["openssl", *request.split()], cwd=tmp_path, check=True)
    broker = mosquitto(certfile=tmp_path / "cert", keyfile=tmp_path / "key")
    mqtt = {"url": f"mqtts://127.0.0.1:{broker.port}", "tls_name": "localhost"}
    bridge(mqtt=mqtt).logs("is self-signed.* set `ca` to a copy")
    bridge(mqtt=mqtt | {"ca": str(tmp_path / "cert")})
    client(broker).expect_status("bridge", "online")


@pytest.mark.parametrize("output", ["web", "mqtt"])
def test_a_reload_takes_a_renewed_certificate(bridge, files, output):
    address = "127.0.0.1", free_port()
    listener = {"listen": f"127.0.0.1:{address[1]}", "cert": files["broker"], "key": files["broker_key"]}
    running = bridge(**{output: listener})
    before = ssl.get_server_certificate(address)
    listener |= {"cert": files["bridge"], "key": files["bridge_key"]}
    running.write_config()
    running.process.send_signal(signal.SIGHUP)
    until(lambda: ssl.get_server_certificate(address) != before, "the new certificate")
    running.logs("the configuration is reloaded")
    assert "need a restart" not in running.log
