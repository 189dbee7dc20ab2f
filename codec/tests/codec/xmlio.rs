use fieldbridge_codec::{
    Decode,
    xmlio::{Decoder, Item, Options, Pipe, Request, Response},
};
use jiff::civil::date;
use serde_json::{Value, json};

use crate::support::{ARCHIVE, PIPES, Wire::Xmlio, tags, text, windows_1251};

fn value(attributes: &str, text: &str) -> Value {
    Xmlio.column("value", tags(&format!("<Tags {attributes}><Value>{text}</Value></Tags>")))[0].clone()
}

#[test]
fn pipe_values_come_typed_and_under_their_pipe() {
    let expected = json!([
        {"type": "empty_pipe", "pipe": 1},
        {"type": "tag", "pipe": 4, "name": "RP4_Pu", "value": 612.25, "unit": "kPa", "comment": "Напор",
         "time": "2025-02-03T04:05:06.789"},
        {"type": "tag", "pipe": 4, "name": "RP4_Twrk", "value": 7384.0, "text": "2ч03м04с", "unit": "s"},
        {"type": "tag", "pipe": 4, "name": "P4_carrier", "value": 5, "text": "пар & газ"},
        {"type": "tag", "pipe": 4, "name": "P4_alg", "value": -1, "text": "нет"},
    ]);
    assert_eq!(Xmlio.items(PIPES), expected);
}

#[test]
fn an_archive_record_has_its_times_and_values() {
    let expected = json!([
        {"type": "archive", "pipe": 4, "begin": "2025-02-03T04:00:00", "end": "2025-02-03T05:00:00",
         "next": "2025-02-03T07:30:00"},
        {"type": "archive_value", "pipe": 4, "name": "S", "value": 12.5, "unit": "t", "header": "Итог"},
        {"type": "archive_value", "pipe": 4, "name": "NSS", "value": "17"},
    ]);
    assert_eq!(Xmlio.items(ARCHIVE), expected);
}

#[test]
fn an_unreadable_archive_time_does_not_pass_for_the_archives_end() {
    for time in ["07:30:00Z", "07:30-03", "24:30:00.000"] {
        assert!(Xmlio.error(ARCHIVE.replace("07:30:00.000", time)).contains("expected archive times"));
    }
}

#[test]
fn what_is_not_a_finite_number_is_no_value() {
    for text in [" --- ", "", "\r\n", "NaN", "-inf", "1.#INF", "1e999"] {
        assert_eq!(value(r#"TagName="RP1_Qu""#, text), Value::Null, "{text:?}");
    }
    for text in ["обрыв", "1.2.3", "12 34", "1,234.5", "5м", "0x10"] {
        assert_eq!(value(r#"TagName="RP1_Qu" Measure="м""#, text), Value::Null, "{text:?}");
    }
}

#[test]
fn numbers_may_have_blanks_commas_and_exponents() {
    for text in ["1250", "\r\n +1250.0 ", "1250,00", "1.25E+3", "125e1", "1 250", "1\u{a0}250,0"] {
        assert_eq!(value(r#"TagName="O_Pbar""#, text), json!(1250.0), "{text:?}");
    }
}

#[test]
fn names_that_hold_text_keep_their_digits() {
    for name in ["D_serial", "D_version", "P3_caption", "RP3_ErrStr2"] {
        assert_eq!(value(&format!(r#"TagName="{name}""#), "007.10"), json!("007.10"));
    }
}

#[test]
fn durations_in_words_are_seconds() {
    for (text, seconds) in [("9сек", 9.0), ("12м 05сек", 725.0), ("100ч00м01с", 360_001.0), ("2 сут 1 Ч", 176_400.0)]
    {
        assert_eq!(value(r#"TagName="RP1_Tnss""#, text), json!(seconds));
    }
    for text in ["5с3м", "1м1м", "7ч20", "3 века"] {
        assert_eq!(value(r#"TagName="RP1_Tnss""#, text), Value::Null, "{text:?}");
    }
    let unknown = tags(r#"<Tags TagName="RP1_Twrk"><Value> --- </Value></Tags>"#);
    assert_eq!(Xmlio.column("unit", unknown), json!(["s"]));
}

#[test]
fn any_legal_spelling_gives_the_same_items() {
    let plain = tags(r#"<Tags TagName="D_title" Comment="a b"><Value>Цех &lt;1&gt;</Value></Tags>"#);
    let ornate = "\u{feff}<?xml version='1.0'?><!DOCTYPE UVPinfo><!-- <x> --><u:UVPinfo xmlns:u='urn:u'>\
        <u:GetCommonResponse ><New><Tags TagName='no'/></New><u:TagList><?pi > ?>\
        <u:Tags\n xmlns:Comment='urn:c' Comment = 'a\r\nb' New='>\"' TagName='D&#95;title'><New>9</New>\
        <u:Value>&#x426;е<!---->х <![CDATA[<1>]]></u:Value\n></u:Tags></u:TagList></u:GetCommonResponse></u:UVPinfo>\
        <!-- end -->\r\n\0";
    assert_eq!(Xmlio.items(ornate), Xmlio.items(&plain));
    assert_eq!(Xmlio.items(plain.replace("TagList", "taglist")), Xmlio.items(&plain));
}

#[test]
fn a_declared_windows_1251_wins_over_bytes_that_pass_for_utf8() {
    let reply = tags(r#"<Tags TagName="D_title"><Value>Т°</Value></Tags>"#);
    let declared = format!(r#"<?xml version="1.0" encoding="Windows-1251"?>{reply}"#);
    assert_eq!(Xmlio.column("value", windows_1251(&declared)), json!(["Т°"]));
}

#[test]
fn quirk_unclosed_tag_list() {
    let reply = r#"<UVPinfo><GetDescriptionResponse><TagList><Tags TagName="D_tel"><Value>1</Value></Tags>
        </GetDescriptionResponse></UVPinfo>"#;
    let (mut decoder, mut count) = (Decoder::new(), 0);
    decoder.decode_all(reply.as_bytes(), |item| count += usize::from(matches!(item, Item::Tag(_)))).unwrap();
    assert_eq!((count, decoder.response()), (1, Some(Response::Description)));
}

#[test]
fn quirk_bare_ampersand() {
    assert_eq!(value(r#"TagName="D_title""#, "R&D & Co"), json!("R&D & Co"));
}

#[test]
fn no_entity_is_expanded() {
    let dtd = r#"<!DOCTYPE UVPinfo [<!ENTITY a "1">]><UVPinfo/>"#;
    assert_eq!(Xmlio.error(dtd), "at byte 0: expected an element; a DTD is never read");
    let error = Xmlio.error(tags(r#"<Tags TagName="x"><Value>1&a;</Value></Tags>"#));
    assert_eq!(error, "at byte 63: expected a character reference or a predefined entity");
}

#[test]
fn a_doubtful_reply_is_an_error() {
    for (reply, expected) in [
        ("HTTP/1.1 200 OK".to_owned(), "at byte 0: expected `<`"),
        ("<html></html>".to_owned(), "at byte 0: expected <UVPinfo>"),
        ("<UVPinfo><Error/></UVPinfo>".to_owned(), "at byte 17: expected the response"),
        (tags("<Tags TagName=x/>"), "at byte 43: expected an attribute"),
        (tags("<Tags><Value>1</Value></Tags>"), "expected a TagName"),
        (tags("<Tags TagName='x'><Value>1</Tags>"), "expected the end tag"),
        (tags("<Tags TagName='x'><Value>1<b/>2</Value></Tags>"), "expected text alone"),
        (tags("<Tags TagName='x'><Value>1</Value><Value>2</Value></Tags>"), "only once"),
        (PIPES.replace(r#""4""#, r#""260""#), "expected a PipeNumber"),
    ] {
        let error = Xmlio.error(&reply);
        assert!(error.contains(expected), "{reply}: {error}");
    }
}

#[test]
fn each_command_carries_only_its_own_options() {
    let (pipe, day) = (Pipe::new(14).unwrap(), date(2025, 2, 3));
    let all = Options::TIME | Options::STANDARD_UNITS | Options::USER_UNITS;
    let (start, stop) = (day.at(4, 0, 0, 0), day.at(5, 0, 0, 0));
    let span = r#"StartTime="2025-02-03T04:00:00.000" StopTime="2025-02-03T05:00:00.000""#;
    for (request, name, content) in [
        (
            Request::tag_values(["O_Gro"], all).unwrap(),
            "GetTagValues",
            r#"<Options ReturnTime="1" /><TagList><Tags TagName="O_Gro" /></TagList>"#,
        ),
        (
            Request::current_pipe_values([pipe], all),
            "GetCurrentPipeValues",
            r#"<PipeList><Options ReturnTime="1" StdMeasure="1" /><Pipes PipeNumber="14" /></PipeList>"#,
        ),
        (
            Request::pipe_chart([pipe], all),
            "GetPipeChart",
            r#"<PipeList><Options /><Pipes PipeNumber="14" /></PipeList>"#,
        ),
        (Request::common(Options::FULL), "GetCommon", r#"<Options ReturnComment="1" ReturnMeasure="1" />"#),
        (Request::description(all), "GetDescription", r#"<Options ReturnTime="1" ReturnHeader="1" />"#),
        (
            Request::archive(pipe, start, stop, all).unwrap(),
            "GetArchives",
            &format!(r#"<Options ReturnHeader="1" UserMeasure="1" {span} PipeNumber="14" />"#),
        ),
        (
            Request::archive_snapshot(pipe, start, Options::NONE),
            "GetArchives",
            r#"<Options StartTime="2025-02-03T04:00:00.000" PipeNumber="14" />"#,
        ),
    ] {
        assert_eq!(text(request.encode()), format!("<UVPinfo><{name}>{content}</{name}></UVPinfo>"));
    }
    assert!(Request::archive(pipe, stop, start, all).is_err());
    assert!(Request::tag_values([r#"a"/><b"#], all).is_err());
    assert!(Pipe::new(0).is_err() && Pipe::new(15).is_err());
}

#[test]
fn a_declaration_inside_the_root_does_not_change_the_encoding() {
    let reply = tags(r#"<?xml version="1.0" encoding="windows-1251"?><Tags TagName="D_x"><Value>Узел</Value></Tags>"#);
    assert_eq!(Xmlio.column("value", reply), json!(["Узел"]));
}
