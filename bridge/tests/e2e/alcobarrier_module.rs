//! The breathalyser's Ethernet module: HTTPS, redirects, files and raw frames.

use std::fs;

use fieldbridge::sim::alcobarrier::Simulator;
use fieldbridge::sim::{Certificates, Fault};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tempfile::TempDir;

use crate::rig::{self, Finished, Plug, Site, cli};

const NAME: &str = "ab7654321";
const TRUST: &str = "ca = 'ca.pem'\ntls_name = 'AB7654321'\n";
const LOGIN: &str = "cert = 'cert.pem'\nkey = 'key.pem'\n";

struct Module {
    device: Simulator,
    plug: Plug,
    folder: TempDir,
}

impl Module {
    fn plain() -> Self {
        let device = Simulator::new(rig::zone());
        let module = Self { plug: Plug::new(&device, Simulator::serve), device, folder: TempDir::new().unwrap() };
        module.configure("http", "");
        module
    }

    /// Its folder has its own certificates, and a stranger's under `other-…`.
    fn secure(certificates: &Certificates, demands_login: bool) -> Self {
        let device = Simulator::new(rig::zone());
        let server = (device.clone(), certificates.server(demands_login).unwrap());
        let plug = Plug::new(&server, |(device, config), listener| device.serve_tls(listener, config));
        let module = Self { device, plug, folder: TempDir::new().unwrap() };
        for (prefix, issued) in [("", certificates), ("other-", &Certificates::new(NAME).unwrap())] {
            for (name, pem) in [("ca", &issued.ca), ("cert", &issued.client_cert), ("key", &issued.client_key)] {
                module.write(&format!("{prefix}{name}.pem"), pem);
            }
        }
        module
    }

    fn path(&self, name: &str) -> String {
        self.folder.path().join(name).to_str().unwrap().to_owned()
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }

    fn section(&self, scheme: &str, settings: &str) -> String {
        let address = format!("address = '{scheme}://{}'\n{settings}", self.plug.address());
        rig::device("door", "alcobarrier", &self.plug, &address)
    }

    fn configure(&self, scheme: &str, settings: &str) -> String {
        self.write("bridge.toml", self.section(scheme, settings))
    }

    async fn run(&self, arguments: &[&str], input: &[u8]) -> Finished {
        cli(&[&["alcobarrier", "door"], arguments, &["--config", &self.path("bridge.toml")]].concat(), input).await
    }

    async fn does(&self, arguments: &[&str], input: &[u8]) -> String {
        let finished = self.run(arguments, input).await;
        assert_eq!(finished.status, 0, "{}", finished.errors);
        finished.out
    }

    /// The requests for anything but `/cmd`.
    fn requests(&self) -> Vec<String> {
        self.device.state().requests.iter().filter(|request| request.contains(" /")).cloned().collect()
    }
}

#[track_caller]
fn fails(finished: Finished, status: i32, words: &str) {
    assert!(
        finished.status == status && finished.errors.contains(words),
        "{words}: {} {}",
        finished.status,
        finished.errors
    );
}

#[tokio::test]
async fn a_door_is_followed_and_commanded_over_https_through_a_redirect() {
    let module = Module::secure(&Certificates::new(NAME).unwrap(), true);
    module.device.state().redirect = Some("https://lobby.invalid".into());
    let files = ["ca", "cert", "key"].map(|key| format!("{key} = '{}'\n", module.path(&format!("{key}.pem")))).concat();
    let site = Site::start(&module.section("https", &format!("{files}tls_name = '{NAME}'\nwritable = 'OUT1'"))).await;
    site.mqtt.status("door", "online").await;
    rig::eventually("the stream", || module.requests().contains(&"GET /stat".into())).await;
    module.device.state().set("IN2", "On");
    site.mqtt.value("door/value/IN2", true).await;
    assert_eq!(site.mqtt.command("door/set/OUT1", serde_json::json!({"value": true})).await["ok"], true);
    assert_eq!(module.device.state().commands.len(), 1);
}

#[tokio::test]
async fn each_tls_failure_names_its_fix() {
    let module = Module::secure(&Certificates::new(NAME).unwrap(), true);
    let expired = Module::secure(&Certificates::expiring(NAME, 2001).unwrap(), false);
    let plain = Module::plain();
    for (module, scheme, settings, cure) in [
        (&module, "https", format!("tls_name = '{NAME}'"), "set `ca`"),
        (&module, "https", TRUST.replace("ca.pem", "other-ca.pem"), "set `ca`"),
        (
            &module,
            "https",
            "ca = 'ca.pem'".into(),
            r#"["ab7654321"], not "127.0.0.1": if it is the right server, set `tls_name`"#,
        ),
        (&module, "https", TRUST.into(), "demands a client certificate"),
        (&module, "https", format!("{TRUST}cert = 'other-cert.pem'\nkey = 'other-key.pem'"), "`cert` and `key`"),
        (&module, "http", String::new(), "start `address` with https://"),
        (&expired, "https", TRUST.into(), "has expired"),
        (&plain, "https", "timeout = '2s'".into(), "does not use TLS on this port"),
    ] {
        module.configure(scheme, &settings);
        let finished = module.run(&["delete", "users.csv"], b"").await;
        assert!(finished.errors.contains("Nothing was sent"), "{}", finished.errors);
        fails(finished, 1, cure);
        assert!(module.requests().is_empty());
    }
}

#[tokio::test]
async fn certificates_and_keys_may_be_der_or_windows_text() {
    let certificates = Certificates::new(NAME).unwrap();
    let module = Module::secure(&certificates, true);
    module.configure("https", &format!("{TRUST}{LOGIN}"));
    let text = format!("\u{feff}{}", certificates.ca.replace('\n', "\r\n"));
    module.write("ca.pem", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    assert_eq!(module.does(&["raw"], b"1").await, "1");
    for (name, pem) in [("ca.pem", &certificates.ca), ("cert.pem", &certificates.client_cert)] {
        module.write(name, CertificateDer::from_pem_slice(pem.as_bytes()).unwrap());
    }
    module.write("key.pem", PrivateKeyDer::from_pem_slice(certificates.client_key.as_bytes()).unwrap().secret_der());
    assert_eq!(module.does(&["raw"], b"2").await, "2");
}

#[tokio::test]
async fn check_finds_files_that_cannot_serve() {
    let module = Module::secure(&Certificates::new(NAME).unwrap(), false);
    module.write("locked.pem", "-----BEGIN ENCRYPTED PRIVATE KEY-----\nAAAA\n-----END ENCRYPTED PRIVATE KEY-----\n");
    for (scheme, settings, words) in [
        ("https", "ca = 'absent.pem'", "`ca`: cannot read"),
        ("https", "ca = 'key.pem'", "holds no X.509"),
        ("https", "cert = 'key.pem'\nkey = 'key.pem'", "`cert`: "),
        ("https", "cert = 'cert.pem'", "add `key`"),
        ("https", "key = 'key.pem'", "add `cert`"),
        ("https", "cert = 'cert.pem'\nkey = 'cert.pem'", "holds no private key"),
        ("https", "cert = 'cert.pem'\nkey = 'locked.pem'", "passphrase"),
        ("https", "cert = 'cert.pem'\nkey = 'other-key.pem'", "does not belong to `cert`"),
        ("https", "tls_name = 'a b'", "`tls_name`: give the host name"),
        ("http", "ca = 'ca.pem'", "start the address with https://"),
    ] {
        fails(cli(&["check", "--config", &module.configure(scheme, settings)], b"").await, 2, words);
    }
}

#[tokio::test]
async fn a_redirect_changes_neither_machine_nor_protocol_and_repeats_no_change() {
    let (module, elsewhere) = (Module::plain(), Module::plain());
    let origin = format!("http://{}", elsewhere.plug.address());
    module.device.state().redirect = Some(origin.clone());
    module.does(&["put", "-", "users.csv"], b"anna").await;
    assert_eq!(module.requests(), ["POST /users.csv"]);
    module.device.state().redirect = Some("https://lobby.invalid".into());
    fails(module.run(&["get", "a.acf"], b"").await, 1, r#"redirects to "https://lobby.invalid""#);

    let secure = Module::secure(&Certificates::new(NAME).unwrap(), false);
    secure.configure("https", TRUST);
    secure.device.state().redirect = Some(origin);
    fails(secure.run(&["put", "-", "users.csv"], b"anna").await, 1, "put it in `address`");
    assert_eq!(secure.requests(), ["POST /users.csv"]);
    assert_eq!(elsewhere.device.state().wire.peak_connections, 0);
}

#[tokio::test]
async fn settings_files_go_both_ways_byte_for_byte() {
    let module = Module::plain();
    let bytes: Vec<u8> = (0..=255).cycle().take(70_000).collect();
    for name in ["a.acf", "a.dcf", "a.ccf", "a.ecf", "protected.acf"] {
        let (contents, copy) = ([name.as_bytes(), &bytes].concat(), module.path(&format!("copy-{name}")));
        module.does(&["put", &module.write(name, &contents)], b"").await;
        module.does(&["get", name, "-o", &copy], b"").await;
        assert!(fs::read(copy).unwrap() == contents, "{name}");
    }
    assert!(module.does(&["get", "index.html"], b"").await.starts_with("<!doctype html>"));
    assert_eq!(module.device.state().complaints, [""; 0]);
}

#[tokio::test]
async fn further_files_are_put_and_deleted() {
    let module = Module::plain();
    for name in ["protected.acf", "serverNames.csv", "users.csv", "nedap.csv", "7.key", "7.cer"] {
        module.does(&["put", "-", &name.to_uppercase()], b"contents").await;
        assert_eq!(module.device.state().files[name], b"contents");
        module.does(&["delete", name], b"").await;
        fails(module.run(&["delete", name], b"").await, 1, "no such file");
    }
    fails(module.run(&["get", "users.csv"], b"").await, 1, "cannot do that with this file");
    module.device.state().refusal = Some(403);
    fails(module.run(&["put", "-", "users.csv"], b"anna").await, 1, "list of users");
}

#[tokio::test]
async fn raw_frames_pass_through() {
    let module = Module::plain();
    module.does(&["raw", "-o", &module.path("reply")], b"\x00\xff\r\n").await;
    assert_eq!(fs::read(module.path("reply")).unwrap(), b"\x00\xff\r\n");
    assert_eq!(module.does(&["raw", "--base64"], b"AP8N\r\nCg==\n").await, "AP8NCg==");
    assert_eq!(module.requests(), ["POST /bin", "POST /bin64"]);
}

#[tokio::test]
async fn a_name_stays_a_name_and_bad_input_is_never_sent() {
    let module = Module::plain();
    for name in ["cmd", "/bin", "..", "../cmd.acf", "a\r\nb.acf"] {
        fails(module.run(&["put", "-", name], b"{}").await, 2, "no folder");
    }
    fails(module.run(&["put", "-"], b"{}").await, 2, "needs a NAME");
    fails(module.run(&["put", "-", "users.csv"], b"").await, 2, "is empty");
    fails(module.run(&["raw"], &vec![0; (4 << 20) + 1]).await, 2, "larger than 4 MiB");
    fails(module.run(&["raw", "--base64"], b"\x00!").await, 2, "not Base64");
    fails(module.run(&["raw", "-o", &module.path("absent/reply")], b"1").await, 2, "--output");
    module.does(&["get", "cmd?я #%.acf"], b"").await;
    assert_eq!(module.requests(), ["GET /cmd%3F%D1%8F%20%23%25.acf"]);
}

#[tokio::test]
async fn a_failure_overwrites_nothing_leaves_nothing_and_repeats_nothing() {
    let module = Module::plain();
    let old = module.write("old.acf", "precious");
    fails(module.run(&["get", "a.acf", "-o", &old], b"").await, 2, "it exists");
    assert_eq!(fs::read(old).unwrap(), b"precious");

    module.device.state().wire.faults.only = Some(".acf".into());
    module.device.state().wire.faults.always = Some(Fault::Truncate);
    fails(module.run(&["get", "a.acf", "-o", &module.path("new.acf")], b"").await, 1, "connection");
    assert_eq!(fs::read_dir(&module.folder).unwrap().count(), 2);

    module.device.state().wire.faults.always = Some(Fault::HangUp);
    fails(module.run(&["put", "-", "a.acf"], b"1").await, 1, "may have happened");
    assert_eq!(module.requests(), ["GET /a.acf", "POST /a.acf"]);
}
