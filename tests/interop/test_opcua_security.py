"""Logins, certificates and secure channels of the OPC UA server, as asyncua sees them."""

import hashlib
import os
import socket
import ssl
import stat
import subprocess
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua
from asyncua.crypto import cert_gen, security_policies
from asyncua.sync import Client, ThreadLoop
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from harness import PATIENCE, free_port, until

USERS = {"vera": {"password": "пароль-1", "access": "write"}, "oleg": {"password": "second-word", "access": "read"}}
POLICIES = [
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
    security_policies.SecurityPolicyAes256Sha256RsaPss,
]
MODES = [ua.MessageSecurityMode.Sign, ua.MessageSecurityMode.SignAndEncrypt]
POINT, METHOD = "ns=2;s=door/OUT1", "ns=2;s=door#stopTest"


class Application:
    """A certificate and its key, in files."""

    def __init__(self, folder, name):
        self.uri, self.private = f"urn:example:{name}", cert_gen.generate_private_key()
        names = [x509.UniformResourceIdentifier(self.uri), x509.DNSName(socket.gethostname())]
        usage = [x509.ExtendedKeyUsageOID.CLIENT_AUTH, x509.ExtendedKeyUsageOID.SERVER_AUTH]
        made = cert_gen.generate_self_signed_app_certificate(self.private, name, {}, names, usage)
        self.der = made.public_bytes(Encoding.DER)
        self.thumbprint = hashlib.sha1(self.der).hexdigest()
        self.cert, self.key = folder / f"{name}.der", folder / f"{name}.pem"
        self.cert.write_bytes(self.der)
        self.key.write_bytes(cert_gen.dump_private_key_as_pem(self.private))


class Server:
    def __init__(self, bridge, loop, opcua, config):
        self.port, self.loop = free_port(), loop
        self.bridge = bridge(opcua={"listen": f"127.0.0.1:{self.port}"} | opcua, **config)
        self.own = self.bridge.folder / "fieldbridge-data/opcua/own"

    def client(self, user=None, password=None, application=None, policy=POLICIES[0], mode=MODES[1]):
        client = Client(f"opc.tcp://127.0.0.1:{self.port}", timeout=PATIENCE, tloop=self.loop)
        if user:
            client.set_user(user)
            client.set_password(password or USERS[user]["password"])
        if application:
            client.application_uri = application.uri
            client.set_security(policy, str(application.cert), str(application.key), mode=mode)
        return client

    def endpoints(self):
        return self.client().connect_and_get_server_endpoints()

    def certificate(self):
        return self.endpoints()[-1].ServerCertificate

    def command(self, *arguments):
        command = [os.environ["FIELDBRIDGE"], *arguments, "--config", self.bridge.folder / "fieldbridge.toml"]
        return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)

    def trust(self, application):
        assert refusal(self.client(application=application)) == "BadCertificateUntrusted"
        assert self.command("certificates", "trust", application.thumbprint).returncode == 0

    def restart(self):
        assert self.bridge.stop() == 0
        self.bridge.start()


@pytest.fixture
def server(bridge):
    with ThreadLoop() as loop:
        yield lambda opcua=None, **config: Server(bridge, loop, opcua or {}, config)


@pytest.fixture
def door(simulator):
    return {"door": simulator("alcobarrier").device(writable=["*"])}


@pytest.fixture
def scada(tmp_path):
    return Application(tmp_path, "scada")


def status(action):
    try:
        action()
    except ua.UaStatusCodeError as error:
        return ua.StatusCode(error.code).name
    return "Good"


def refusal(client):
    def visit():
        with client:
            client.nodes.objects.get_children()

    return status(visit)


def point(client):
    node = client.get_node(POINT)
    until(lambda: node.read_data_value(raise_on_bad_status=False).StatusCode.is_good(), "a good value")
    return node


def test_every_policy_and_mode_carries_a_login_and_a_write(server, door, scada):
    site = server(users=USERS, devices=door)
    site.trust(scada)
    for policy in POLICIES:
        for mode, value in zip(MODES, [True, False], strict=True):
            with site.client("vera", application=scada, policy=policy, mode=mode) as client:
                node = point(client)
                node.write_value(value)
                site.loop.post(client.aio_obj.open_secure_channel(renew=True))
                until(lambda node=node, value=value: node.read_value() == value, "the written value")
    assert refusal(site.client(application=scada)) == "BadIdentityTokenInvalid"


def test_a_client_is_trusted_only_on_the_users_word(server, scada, tmp_path):
    site = server()
    assert "No certificates" in site.command("certificates", "list").stdout
    assert site.command("certificates", "trust", scada.thumbprint).returncode == 1
    assert refusal(site.client(application=scada)) == "BadCertificateUntrusted"
    assert refusal(site.client(application=scada)) == "BadSecurityChecksFailed"
    site.bridge.logs(f"fieldbridge certificates trust {scada.thumbprint}")
    listed = site.command("certificates", "list").stdout
    assert listed.split()[:2] == ["rejected", scada.thumbprint]
    assert all(
        each in listed for each in ["CN=scada", scada.uri, x509_of(scada.der).not_valid_after_utc.strftime("%F")]
    )

    assert site.command("certificates", "trust", scada.thumbprint[:8]).returncode == 2
    in_pairs = bytes.fromhex(scada.thumbprint).hex(":").upper()
    for spelling in in_pairs, scada.thumbprint:
        assert site.command("certificates", "trust", spelling).returncode == 0
    assert site.command("certificates", "list").stdout.split()[:2] == ["trusted", scada.thumbprint]
    assert refusal(site.client(application=scada)) == "Good"
    assert refusal(site.client(application=Application(tmp_path, "scada"))) == "BadCertificateUntrusted"


def test_a_session_needs_the_right_password_which_every_endpoint_encrypts(server):
    site = server(users=USERS)
    assert refusal(site.client()) == "BadIdentityTokenInvalid"
    assert refusal(site.client("vera", "second-word")) == "BadUserAccessDenied"
    assert refusal(site.client("nobody", "second-word")) == "BadUserAccessDenied"
    assert refusal(site.client("oleg")) == "Good"
    endpoints = site.endpoints()
    assert len(endpoints) == 7
    for endpoint in endpoints:
        (login,) = endpoint.UserIdentityTokens
        assert login.SecurityPolicyUri in [policy.URI for policy in POLICIES]
    assert "second-word" not in site.bridge.log


def test_only_a_writer_commands_and_the_attributes_say_so(server, door):
    site = server(users=USERS, anonymous="read", devices=door)
    for user, verdict in (None, "BadUserAccessDenied"), ("oleg", "BadUserAccessDenied"), ("vera", "Good"):
        with site.client(user) as client:
            node, method, device = point(client), client.get_node(METHOD), client.get_node("ns=2;s=door")
            assert node.read_value() is False
            assert ua.AccessLevel.CurrentWrite in node.get_access_level()
            assert (ua.AccessLevel.CurrentWrite in node.get_user_access_level()) == (verdict == "Good")
            assert method.read_attribute(ua.AttributeIds.Executable).Value.Value
            assert method.read_attribute(ua.AttributeIds.UserExecutable).Value.Value == (verdict == "Good")
            assert status(lambda node=node: node.write_value(True)) == verdict
            assert status(lambda device=device, method=method: device.call_method(method.nodeid)) == verdict
    site.bridge.logs("OUT1.*vera|vera.*OUT1")


def test_a_subscription_moves_only_to_a_session_of_its_user(server):
    site = server(users=USERS, anonymous="read")
    with site.client("vera") as owner:
        wanted = ua.CreateSubscriptionParameters(1000, 600, 20)
        made = site.loop.post(owner.aio_obj.uaclient.create_subscription(wanted, lambda _: None))
        for user, verdict in (None, "BadUserAccessDenied"), ("oleg", "BadUserAccessDenied"), ("vera", "Good"):
            with site.client(user) as other:
                transfer = ua.TransferSubscriptionsParameters([made.SubscriptionId])
                (result,) = site.loop.post(other.aio_obj.uaclient.transfer_subscriptions(transfer))
                assert result.StatusCode.name == verdict


def test_without_the_none_endpoint_a_plain_channel_only_lists_the_others(server, scada):
    site = server({"allow_unencrypted": False})
    offered = {(each.SecurityPolicyUri, each.SecurityMode) for each in site.endpoints()}
    assert offered == {(policy.URI, mode) for policy in POLICIES for mode in MODES}
    with pytest.raises(ua.UaError), site.client():
        pass
    site.trust(scada)
    assert refusal(site.client(application=scada)) == "Good"


def x509_of(der):
    return x509.load_der_x509_certificate(der)


def test_the_certificate_has_the_names_and_is_never_replaced_unasked(server):
    site = server({"advertise": "Plant.example:14840"})
    endpoint, first = site.endpoints()[0], site.certificate()
    assert [endpoint.EndpointUrl] == endpoint.Server.DiscoveryUrls == ["opc.tcp://plant.example:14840/"]
    names = x509_of(first).extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    wanted = {endpoint.Server.ApplicationUri, socket.gethostname().lower(), "127.0.0.1", "plant.example"}
    assert wanted <= {str(name.value) for name in names}
    assert x509_of(first).not_valid_after_utc > datetime.now(UTC) + timedelta(days=19 * 365)
    assert stat.S_IMODE((site.own / "key.pem").stat().st_mode) == 0o600

    site.restart()
    assert site.certificate() == first
    assert "lacks" not in site.bridge.log
    site.bridge.config["opcua"]["advertise"] = "other.example"
    site.restart()
    site.bridge.logs(r"lacks the names \[.other\.example.\].*delete")
    assert site.certificate() == first
    assert site.endpoints()[0].EndpointUrl == f"opc.tcp://other.example:{site.port}/"

    (site.own / "key.pem").write_text("damaged")
    site.restart()
    site.bridge.logs("temporary certificate")
    assert site.certificate() != first
    assert (site.own / "cert.der").read_bytes() == first
    assert site.bridge.stop() == 0


def test_logins_work_when_the_data_folder_cannot_be_made(server, tmp_path):
    (tmp_path / "file").touch()
    site = server(users=USERS, data_dir=str(tmp_path / "file/data"))
    assert refusal(site.client("oleg")) == "Good"
    site.bridge.logs("OPC UA: cannot write to")
    assert site.bridge.stop() == 0


def test_a_given_certificate_serves_in_any_usual_format(server, scada, tmp_path):
    ours = Application(tmp_path, "ours")
    (tmp_path / "chain.crt").write_text(ssl.DER_cert_to_PEM_cert(ours.der) + ssl.DER_cert_to_PEM_cert(scada.der))
    ours.key.write_bytes(ours.private.private_bytes(Encoding.DER, PrivateFormat.TraditionalOpenSSL, NoEncryption()))
    site = server({"cert": str(tmp_path / "chain.crt"), "key": str(ours.key)})
    assert site.certificate() == ours.der
    assert site.endpoints()[0].Server.ApplicationUri == ours.uri
    site.trust(scada)
    assert refusal(site.client(application=scada)) == "Good"

    site.bridge.config["opcua"]["key"] = str(scada.key)
    site.bridge.write_config()
    checked = site.command("check")
    assert checked.returncode == 2
    assert "does not belong" in checked.stderr


def test_sessions_last_up_to_an_hour_and_abandoned_ones_lock_nobody_out(server):
    site = server()
    client = site.client()
    client.aio_obj.session_timeout = 10**9
    with client:
        assert client.aio_obj.session_timeout == 3_600_000

    async def abandon():
        """One more session, which is never closed."""
        raw = site.client().aio_obj
        await raw.connect_sessionless()
        wanted = ua.CreateSessionParameters(EndpointUrl=raw.server_url.geturl(), RequestedSessionTimeout=3_600_000)
        try:
            await raw.uaclient.create_session(wanted)
        finally:
            raw.disconnect_socket()

    with site.client() as working:
        for _ in range(110):
            site.loop.post(abandon())
        assert refusal(site.client()) == "Good"
        assert working.nodes.objects.get_children()


def test_connections_that_say_nothing_are_limited_and_dropped(server):
    site = server()
    site.endpoints()
    with ExitStack() as stack:
        idle = [stack.enter_context(socket.create_connection(("127.0.0.1", site.port), PATIENCE)) for _ in range(140)]
        site.bridge.logs("too many connections")
        answers = {each.makefile("rb").read()[:3] for each in idle}
        assert answers == {b"ERR", b""}
        assert refusal(site.client()) == "Good"
