use std::path::Path;
use std::time::Duration;

use super::*;

const BOILER: &str = "[devices.boiler]\nkind = \"uvp280\"\naddress = \"192.0.2.3\"\n";

fn parse(bytes: impl AsRef<[u8]>) -> Result<Config, ConfigError> {
    let source = Source::new(bytes.as_ref(), Path::new("etc"));
    let source = source.with_environment(|name| (name == "SITE").then(|| "north".into()));
    Config::parse(&source)
}

#[test]
fn three_lines_are_enough() {
    let config = parse(BOILER).unwrap();
    assert_eq!((config.name.as_str(), &config.data_dir), ("bridge", &Path::new("etc").join("fieldbridge-data")));
    assert_eq!(
        config.outputs.get::<outputs::opcua::Settings>().map(|opcua| opcua.listen),
        Some("127.0.0.1:4840".parse().unwrap())
    );
    assert_eq!(config.devices[0].timing.poll, Duration::from_secs(1));
    assert!(!config.devices[0].rules.writable.matches("anything"));
}

#[test]
fn every_editors_encoding_gives_the_same_result() {
    let text = BOILER.replace("boiler", "\"котёл\"").replace('\n', "\r\n");
    let utf16 = |bom: &str, order: fn(u16) -> [u8; 2]| format!("{bom}{text}").encode_utf16().flat_map(order).collect();
    let files: [Vec<u8>; 8] = [
        [b"# \xca\xee\xf2\r\n", text.as_bytes()].concat(),
        format!("\u{feff}{text}\u{1a}").into(),
        text.replace('\n', "").into(),
        encoding_rs::WINDOWS_1251.encode(&text).0.into(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        utf16("", u16::to_be_bytes),
    ];
    for file in files {
        assert_eq!(parse(file).unwrap().devices[0].name, "котёл");
    }
}

#[test]
fn an_error_gets_its_line_and_a_hint() {
    let cases = [
        ("timezon = \"UTC\"", "`timezone`"),
        ("Poll = \"1s\"", "`poll`"),
        ("poll = 5", "needs a unit"),
        ("poll = \"soon\"", "\"500ms\""),
        ("poll = \"0s\"", "from 10ms"),
        ("poll = 1s", "with the quotes"),
        ("poll = “1s”", "straight quotes"),
        ("timezone = \"Yekaterinburg\"", "Asia/Yekaterinburg"),
        ("writable = [\"a[\"]", "Use *"),
        ("writable = true", "a list"),
        ("include = \"${NOWHERE}\"", "NOWHERE is not set"),
        ("kind = \"ipgate\"", "only once"),
        ("[devices.\"a/b\"]", "no / + #"),
        ("[devices.bridge]", "rename the device"),
        ("[devices.other]", "`kind`: is missing"),
        ("[mqt]", "`mqtt`"),
    ];
    for (line, hint) in cases {
        let error = parse(format!("{BOILER}{line}\n")).err().unwrap();
        assert!(error.line == Some(4) && error.message.contains(hint), "{line}: {error}");
    }
}

#[test]
fn outputs_are_checked() {
    let cases = [
        ("[web]\nlisten = \"0.0.0.0:8080\"", "anonymous = \"read\""),
        ("[users.anna]\naccess = \"all\"", "\"write\""),
        ("[users.anna]\npassword_hash = \"secret\"", "hash-password"),
        ("[web]\nauto_login = { \"10.0.0.5\" = \"ivan\" }", "no such user"),
        ("[web]\nlisten = \"localhost:4840\"", "[opcua] has this address"),
        ("[opcua]\nadvertise = \"0.0.0.0:4840\"", "that clients connect to"),
        ("[mqtt]\nprefix = \"a/#\"", "no + or #"),
        ("[mqtt]\nurl = \"http://broker\"", "mqtt://"),
        ("\ndata_dir = \"C:\\new\"", "single quotes"),
        ("\ndata_dir = \"C:\\data\"", "single quotes"),
    ];
    for (text, hint) in cases {
        let error = parse(text).err().unwrap();
        assert!(error.line == Some(2) && error.message.contains(hint), "{text}: {error}");
    }
    assert!(parse("[mqtt]\nenabled = false").unwrap().outputs.get::<outputs::mqtt::Settings>().is_none());
}

#[test]
fn no_error_quotes_a_secret() {
    for line in
        ["password = hunter2", "password = \"hunter2", "password = \"${hunter2\"", "url = \"mqtt://me:hunter2@broker\""]
    {
        assert!(!parse(format!("[mqtt]\n{line}")).err().unwrap().message.contains("hunter2"), "{line}");
    }
}

#[test]
fn an_error_is_one_line_whatever_it_quotes() {
    for line in [r#"include = "[\na""#, r#"exclude = "[z-\u001b]""#, r#""a\rb" = 1"#] {
        let error = parse(format!("{BOILER}{line}")).err().unwrap();
        assert!(error.line == Some(4) && !error.message.contains(char::is_control), "{error:?}");
    }
}

#[test]
fn a_confined_source_names_nothing_outside_its_folder() {
    for path in ["../data", "/data"] {
        let source = Source::new(format!("data_dir = {path:?}").as_bytes(), Path::new("etc")).confined();
        assert_eq!(Config::parse(&source).unwrap().data_dir, Path::new("etc"));
    }
}

#[test]
fn strings_take_variables() {
    assert_eq!(parse("name = \"${SITE}-$${SITE}-$5\"").unwrap().name, "north-${SITE}-$5");
}

#[test]
fn durations_zones_and_kinds_are_read_in_any_usual_spelling() {
    for text in ["90s", "1m30s", "1.5m", "1,5 MIN", " 90000ms "] {
        assert_eq!(values::duration(text), Ok(Duration::from_secs(90)), "{text}");
    }
    assert!(values::duration("-1s").is_err() && values::duration("1 month").is_err());
    for text in ["Asia/Yekaterinburg", "asia/yekaterinburg", "+05:00", "UTC+5"] {
        assert_eq!(values::zone(text).unwrap().to_offset("2026-01-01T00:00Z".parse().unwrap()).seconds(), 5 * 3600);
    }
    assert_eq!(parse(BOILER.replace("uvp280", " UVP-280")).unwrap().devices[0].kind.name, "uvp280");
}
