use fieldbridge_codec::{
    Decode,
    alcobarrier::{
        AnalyzerState, Decoder, Field, Indication, Item, LogPosition, Outcome, Request, Setting, SettingValue, Signal,
        StreamDecoder,
    },
};
use jiff::civil::{date, time};
use serde_json::json;

use crate::support::{
    STREAM, TEST,
    Wire::{Alcobarrier, Capture, Stream},
    text,
};

fn state(json: &str) -> AnalyzerState {
    let mut state = None;
    let collect = |item: Item<'_>| {
        if let Item::TestState(analyzer) = item {
            state = Some(analyzer.state);
        }
    };
    Decoder::new().decode_all(format!(r#"{{"Result":[{json}]}}"#).as_bytes(), collect).unwrap();
    state.unwrap()
}

#[test]
fn a_status_has_its_blocks_signals_and_cards() {
    let reply = r#"{"recordID":"9","AnalyzerStat":{"Code":"6","Result":"0,05","UnitEN":"g/l","New":{"Code":1}},
        "BC01Stat":{"Code":1},"EthBlockStat":{"Code":1},"AnalyzerTamp":"On","CoverTamp":"Alert","ExtTamp":"Norm",
        "in2":"ON","OUT3":"Off","LRED":"Dim","New":[{"IN1":"On"}],
        "WiegandIN":{"WiegandMSB":4294967295,"WiegandLSB":4294967294},"WiegandOUT":{"WiegandLSB":77}}"#;
    let expected = json!([
        {"type": "status", "analyzer": {"code": 6, "result": 0.05, "measure": "g/l"},
         "bc01": {"code": 1, "meaning": "Normal"}, "ethernet": {"code": 1, "meaning": "Boot error"},
         "AnalyzerTamp": false, "CoverTamp": true, "ExtTamp": false, "IN2": true, "OUT3": false, "LRED": null,
         "wiegand_in": "18446744073709551614", "wiegand_out": "77"},
        {"type": "record_id", "id": 9},
    ]);
    assert_eq!(Alcobarrier.items(reply), expected);
}

#[test]
fn half_a_card_code_is_no_card() {
    for halves in [r#""WiegandMSB":1"#, r#""WiegandLSB":4294967296"#, r#""WiegandLSB":1,"WiegandMSB":"?""#] {
        let items = Alcobarrier.items(format!(r#"{{"WiegandIN":{{{halves}}}}}"#));
        assert_eq!(items, json!([{"type": "status", "wiegand_in": null}]));
    }
}

#[test]
fn polled_records_are_changes() {
    let reply = r#"{"recordID":3,"IN2":"On","Records":[{"IN1":"On"},{"AnalyzerStat":{"AdCode":1}}]}"#;
    assert_eq!(Alcobarrier.column("type", reply), json!(["change", "change", "change", "record_id"]));
}

#[test]
fn a_change_with_a_code_replaces_the_state_and_one_without_is_merged() {
    let failed = state(r#"{"Code":7,"Result":0.4}"#);
    assert_eq!(failed.outcome(), Some(Outcome::Fail));
    let waiting = failed.merged(state(r#"{"Code":5,"AdCode":0}"#));
    assert_eq!((waiting.result, waiting.detail()), (Field::Absent, Some("Waiting for a breath")));
    let blowing = waiting.merged(state(r#"{"AdCode":1}"#));
    assert_eq!((blowing.meaning(), blowing.detail()), (Some("Testing"), Some("Blowing")));
    assert_eq!(failed.merged(state(r#"{"Code":"?"}"#)).outcome(), None);
}

#[test]
fn each_state_of_a_test_comes_at_its_closing_brace() {
    let (mut decoder, mut ends) = (Decoder::new(), Vec::new());
    for (at, byte) in TEST.as_bytes().chunks(1).enumerate() {
        decoder.feed(byte, |_| ends.push(at + 1)).unwrap();
    }
    assert_eq!(ends, [TEST.find(',').unwrap(), TEST.find(r#",{"Analyzer"#).unwrap(), TEST.len() - 2]);
    assert_eq!(Alcobarrier.items(TEST)[2], json!({"type": "test_state", "code": 7, "result": 0.42, "measure": "мг/л"}));
}

#[test]
fn a_busy_analysers_state_is_not_a_whole_status() {
    let reply = r#"{"AnalyzerStat":{"Code":2},"stopTest":"Busy"}"#;
    assert_eq!(Alcobarrier.column("type", reply), json!(["verdict", "busy_with"]));
}

#[test]
fn verdicts_are_told_from_states() {
    let reply = r#"{"OUT1":"Ok","LRED":"Busy","DISPLAY":"FormatErr","BUZZER":"Hm","getLog":"Fail","Result":"Ок"}"#;
    assert_eq!(Alcobarrier.column("subject", reply), json!(["OUT1", "LRED", "DISPLAY", "BUZZER", "getLog", "Result"]));
    assert_eq!(Alcobarrier.column("verdict", reply), json!(["ok", "busy", "format_error", "other", "fail", "ok"]));
}

#[test]
fn the_other_replies_are_understood() {
    for (reply, expected) in [
        (
            r#"{"Analyzer":{"SN":"0042","ValidationInterval":12},"EthBlock":{"SN":"0043"}}"#,
            json!([
                {"type": "info", "block": "Analyzer", "field": "SN", "value": "0042"},
                {"type": "info", "block": "Analyzer", "field": "ValidationInterval", "value": "12"},
                {"type": "info", "block": "EthBlock", "field": "SN", "value": "0043"},
            ]),
        ),
        (
            r#"{"QTY":2,"FirstRecord":{"MemAddr":16,"Date":"2025-02-03"},"LastRecord":{"MemAddr":0}}"#,
            json!([{"type": "log_info", "count": 2, "first": {"address": 16, "date": "2025-02-03"},
                    "last": {"address": 0, "date": null}}]),
        ),
        (
            r#"{"Records":[{"MemAddr":16,"Date":"2025-02-03","Time":"04:05:06","Code":5,"Result":0.3,"WiegandLSB":9}]}"#,
            json!([{"type": "record", "address": 16, "date": "2025-02-03", "time": "04:05:06", "code": 5,
                    "result": 0.3, "card": "9"}]),
        ),
        (
            r#"{"BlowTimeout":"20","PorogValue":0.10,"DispOn":1,"SoundOn":2,"WaitText":" Дуйте"}"#,
            json!([
                {"type": "setting", "name": "BlowTimeout", "value": 20},
                {"type": "setting", "name": "PorogValue", "value": 0.1},
                {"type": "setting", "name": "DispOn", "value": true},
                {"type": "setting", "name": "SoundOn", "value": null},
                {"type": "setting", "name": "WaitText", "value": " Дуйте"},
            ]),
        ),
        (
            r#"{"AnalyzerParamChange":0,"EthParamChange":1}"#,
            json!([{"type": "reconfigured", "analyzer": false, "bc01": false, "ethernet": true}]),
        ),
        (
            r#"{"Date":"2025-02-03","Time":"04-05"}"#,
            json!([{"type": "clock", "date": "2025-02-03", "time": "04:05:00"}]),
        ),
        (r#"{"Error":"No way","Command":"x"}"#, json!([{"type": "error", "message": "No way", "command": "x"}])),
    ] {
        assert_eq!(Alcobarrier.items(reply), expected);
    }
}

#[test]
fn a_text_reads_the_same_whether_or_not_the_module_has_escaped_it() {
    let places = [
        (Alcobarrier, r#"{"WaitText":@,"PorogValue":0.16,"LowResText":@}"#),
        (Alcobarrier, r#"{"EthBlock":{"User":@},"BC01":{"SN":"7","Ver":@}}"#),
        (Alcobarrier, r#"{"Records":[{"MemAddr":1,"DescrRU":@,"Code":5,"DescrEN":@},{"MemAddr":2,"Code":4}]}"#),
        (Alcobarrier, r#"{"Result":[{"AnalyzerStat":{"Code":5,"DescrRU":@}},{"Code":7,"DescrRU":@}]}"#),
        (Stream, "data: {\"AnalyzerStat\":{\"Code\":7,\"DescrRU\":@}}\n\ndata: {\"IN1\":\"On\"}\n\n"),
    ];
    for (wire, place) in places {
        for text in [r#"ООО "Роща""#, r#""А", "Б""#, r"Вход\выход", r"Цех 2\", r#"5" x"#, "\""] {
            let escaped = wire.items(place.replace('@', &json!(text).to_string()));
            assert!(escaped.to_string().contains(&json!(text).to_string()));
            assert_eq!(wire.items(place.replace('@', &format!("\"{text}\""))), escaped, "{text} in {place}");
        }
    }
}

#[test]
fn a_text_that_looks_like_json_changes_no_other_value() {
    for text in [r#"a"}"#, r#"a"}]}"#, r#"a"},{"#, r#"a"},"#, r#"a","#, r#"a","Code":6"#] {
        let reply = json!({"Result": [{"Code": 7, "DescrEN": text}, {"Code": 4}]}).to_string();
        assert_eq!(Alcobarrier.column("description", reply), json!([text, null]));
    }
    let unescaped = r#"{"AnalyzerStat":{"DescrEN":"a","Code":6,"x":"","Code":7}}"#;
    assert!(Alcobarrier.error(unescaped).ends_with("each key only once"));
}

#[test]
fn a_doubtful_reply_is_an_error() {
    assert_eq!(Alcobarrier.error(r#"{"IN1":"On","IN1":"Off"}"#), "at byte 18: expected each key only once");
    assert_eq!(Alcobarrier.error(r#"{"Records":[{"Code":4}]}"#), "at byte 21: expected a record with a MemAddr");
    assert_eq!(Alcobarrier.error(r#"{"PorogValue":0,16"}"#), "at byte 16: expected a key in quotes");
}

#[test]
fn the_stream_gives_a_status_and_then_changes_in_any_legal_spelling() {
    let expected = json!([
        {"type": "status", "analyzer": {"code": 4, "description": "Покой"}, "IN1": false},
        {"type": "change", "IN1": true},
    ]);
    let ornate = "\u{feff}retry: 5\n\ndata:{\"AnalyzerStat\":{\"Code\":4,\n:note\ndata\ndata:  \"DescrRU\":\"Покой\"},\n\
        id: 1\ndata: \"IN1\":\"Off\"}\nevent:initialState\n\n\nevent: initialState\ndata:\n\nevent: any\ndata: {\"IN1\":\"On\"}\n\n";
    for stream in [STREAM, ornate] {
        for line_end in ["\n", "\r", "\r\n"] {
            assert_eq!(Stream.items(stream.replace('\n', line_end)), expected);
        }
    }
    assert_eq!(Stream.items(STREAM.trim_end()), expected);
}

#[test]
fn an_event_comes_at_its_empty_line_with_no_wait_for_an_lf() {
    let (mut decoder, mut count) = (StreamDecoder::new(), 0);
    decoder.feed(b"data: {\"IN1\":\"On\"}\r\n", |_| count += 10).unwrap();
    decoder.feed(b"\r", |_| count += 1).unwrap();
    assert_eq!(count, 1);
}

#[test]
fn an_error_in_the_stream_is_placed_in_the_stream() {
    assert_eq!(Stream.error("data: {}\n\ndata: {\ndata: \"IN1\";\n"), "at byte 29: expected `:`");
    assert_eq!(Stream.error("data: {} {}\n\n"), "at byte 9: expected nothing after the reply's last brace");
    assert_eq!(Stream.error("data: {\"IN1\":\"O"), "at byte 15: the input is cut short, expected a closing quote");
    assert_eq!(Stream.error("event: initialS"), "at byte 15: the input is cut short, expected the event's data");
}

#[test]
fn a_capture_is_a_reply_or_a_stream() {
    assert_eq!(Capture.items(format!("\u{feff}\r\n {TEST}")), Alcobarrier.items(TEST));
    assert_eq!(Capture.items(format!("\u{feff}\r\n{STREAM}")), Stream.items(STREAM));
    assert_eq!(Capture.error("<html>\n</html>\n"), "at byte 0: expected a JSON reply or server-sent events");
    assert_eq!(Capture.error("  {?"), "at byte 3: expected a key in quotes or `}`");
}

#[test]
fn commands_are_spelt_as_the_module_wants_them() {
    let display = Indication::Display { text: "Да \"1\"", seconds: Some(3) };
    let buzzer = Indication::Buzzer { count: 2, on_ms: 50, off_ms: 70 };
    for (request, expected) in [
        (Request::info(), r#""getInf""#),
        (Request::status(Some(4), Some(30)), r#""getStat","recordID":4,"recordTime":30"#),
        (
            Request::indicate([Indication::Output(Signal::Out2, true), Indication::ClearDisplay]).unwrap(),
            r#""setInd","OUT2":"On","DISPLAY":"Off""#,
        ),
        (
            Request::indicate([display, buzzer]).unwrap(),
            r#""setInd","DISPLAY":{"Text":"Да \"1\"","TimeInSec":3},"BUZZER":{"Count":2,"TimeOnInMSec":50,"TimeOffInMSec":70}"#,
        ),
        (Request::start_test(false), r#""startTest""#),
        (Request::stop_test(), r#""stopTest""#),
        (Request::log_info(), r#""getLogInf""#),
        (
            Request::log(LogPosition::FromAddress(8), 5).unwrap(),
            r#""getLog","Position":"fromAddr","MemAddr":8,"QTY":5"#,
        ),
        (Request::config(&[Setting::named("Port").unwrap()]), r#""getConfig","Filter":["Port"]"#),
        (Request::time(), r#""getTime""#),
        (
            Request::set_time(Some(date(2025, 2, 3)), Some(time(4, 5, 59, 0))).unwrap(),
            r#""setTime","Date":"2025-02-03","Time":"04-05""#,
        ),
    ] {
        assert_eq!(text(request.encode()), format!(r#"{{"cmdType":{expected}}}"#));
    }
}

#[test]
fn an_indication_that_the_device_cannot_give_is_refused() {
    let show = |count| Request::indicate([Indication::Display { text: &"я".repeat(count), seconds: None }]);
    assert!(show(32).is_ok());
    assert_eq!(show(33).unwrap_err().to_string(), "a text for the display must be at most 32 characters");
    assert!(Request::indicate([Indication::Output(Signal::In1, true)]).is_err());
    assert!(Request::indicate([true, false].map(|on| Indication::Output(Signal::Out1, on))).is_err());
    assert!(Request::indicate([]).is_err());
}

#[test]
fn a_setting_is_written_only_within_its_type_and_range() {
    use SettingValue::{Boolean, Integer, Number, Text};
    for (name, value, expected) in [
        ("SoundOn", Boolean(true), Some("1")),
        ("SoundOn", Integer(2), None),
        ("BlowTimeout", Number(255.0), Some("255")),
        ("BlowTimeout", Integer(256), None),
        ("BlowTimeout", Number(f64::NAN), None),
        ("PorogValue", Number(0.2_f32.into()), Some("0.20")),
        ("PorogValue", Number(0.155), None),
        ("PorogValue", Number(-0.1), None),
        ("StaticIP", Text("10.1.2.3"), Some(r#""10.1.2.3""#)),
        ("StaticIP", Text("10.1.2.256"), None),
        ("WaitText", Integer(1), None),
    ] {
        let request = Request::set_config([(Setting::named(name).unwrap(), value)]).ok();
        let expected = expected.map(|json| format!(r#"{{"cmdType":"setConf","{name}":{json}}}"#));
        assert_eq!(request.map(|request| text(request.encode())), expected, "{value:?}");
    }
}
