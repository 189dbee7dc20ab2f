//! What is read a word at a time, or in one step, against the same thing in a spelling that has no shortcut.

use proptest::{prelude::*, sample::select};
use serde_json::{Value, json};

use crate::support::{
    Wire::{Ipgate, Xmlio},
    seeded, tags,
};

fn of_tag(key: &str, attributes: &str, text: &str) -> Value {
    Xmlio.column(key, tags(&format!("<Tags TagName=\"RP1_Twrk\"{attributes}><Value>{text}</Value></Tags>")))
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_full_width_time_is_read_as_any_other(
        date in r"[0-9]{4}-[01][0-9]-[0-3][0-9]T|[0-3][0-9]\.[01][0-9]\.[0-9]{4} ",
        time in r"[0-2][0-9]:[0-6][0-9]:[0-6][0-9]\.[0-9]{3}",
        (at, stray) in (0..46_usize, "[/:;.,T 0-]"),
    ) {
        let mut stamp = date + &time;
        if at < stamp.len() {
            stamp.replace_range(at..=at, &stray);
        }
        let [tight, padded] = ["", " "].map(|blank| of_tag("time", &format!(" TimeStamp=\"{stamp}{blank}\""), "1"));
        prop_assert_eq!(tight, padded);
    }

    #[test]
    fn the_devices_duration_is_read_as_any_other(text in "([0-9]{1,11}[чмс]){0,2}[0-9]{0,3}(с|сек)") {
        prop_assert_eq!(of_tag("value", "", &text), of_tag("value", "", &format!("{text}.")));
    }

    #[test]
    fn every_kind_of_blank_is_trimmed(name in "[ aя°№\u{b}\u{85}\u{a0}\u{2003}\u{3000}]{0,4}") {
        let reply = format!(r#"{{"items":[{{"n":"{name}","id":1}}]}}"#);
        prop_assert_eq!(&Ipgate.column("name", reply)[0], &json!(name.trim()));
    }

    #[test]
    fn a_special_character_is_seen_at_any_place(
        before in "[a-я]{0,20}",
        special in select(vec!["&amp;", "<", "\"", "\t", "\r\n", "\u{1}"]),
    ) {
        Xmlio.decode(tags(&format!("<Tags TagName=\"D_x\" Comment=\"{before}{special}z\"><Value>1</Value></Tags>")));
        Xmlio.decode(tags(&format!("<Tags TagName=\"D_x\"><Value>{before}{special}z</Value></Tags>")));
    }
}

#[test]
fn a_pipe_ends_only_with_its_own_end_tags() {
    let reply = |start: &str| {
        let tag = r#"<Tags TagName="RP2_Pu"><Value>1</Value></Tags>"#;
        format!(
            "<UVPinfo><GetPipeChartResponse><PipeList>{start}{tag}</TagList></Pipes></PipeList>\
             <TagList>{tag}</TagList></GetPipeChartResponse></UVPinfo>"
        )
    };
    assert_eq!(Xmlio.column("pipe", reply(r#"<Pipes PipeNumber="2"><TagList>"#)), json!([2, null]));
    assert!(Xmlio.error(reply(r#"<x:Pipes PipeNumber="2"><TagList>"#)).contains("the end tag"));
    assert!(Xmlio.error(reply(r#"<Pipes PipeNumber="15"><TagList>"#)).contains("from 1 to 14"));
}

#[test]
fn an_indented_reading_is_the_same_reading() {
    let compact = r#"{"tii":[{"v":"1"},{"v":"-7,25","f":"M1"},{"v":"No"},{"v":"900,00","l":"1,5","f":"e"}]}"#;
    let indented = compact.replace("{\"", "\n {\n  \"").replace("\":", "\": ").replace("\",", "\",\n  ");
    assert_eq!(Ipgate.items(indented.replace("\"}", "\"\n }")), Ipgate.items(compact));
}
