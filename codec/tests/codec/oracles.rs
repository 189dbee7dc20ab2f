//! Valid documents, against `serde_json`, `quick-xml` and `str::parse`.

use proptest::{collection::vec, prelude::*, sample::select};
use serde_json::json;

use crate::{
    peers,
    support::{Wire, seeded},
};

fn json_string() -> impl Strategy<Value = String> {
    let escape = any::<char>()
        .prop_map(|c| c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04X}")).collect::<String>());
    let part = prop_oneof![3 => "[a-zа-я0-9 {}:,😀]{1,6}", 1 => r#"\\["\\/bfnrt]"#, 1 => escape];
    vec(part, 0..4).prop_map(|parts| format!("\"{}\"", parts.concat()))
}

fn json_value() -> impl Strategy<Value = String> {
    let number = r"-?(0|[1-9][0-9]{0,3})(\.[0-9]{1,3})?([eE][+-]?[0-9])?";
    prop_oneof![json_string(), number, "true|false|null"].prop_recursive(3, 12, 3, |inner| {
        let member = (json_string(), inner.clone()).prop_map(|(key, value)| format!("{key}:{value}"));
        prop_oneof![
            vec(inner, 0..3).prop_map(|values| format!("[{}]", values.join(","))),
            vec(member, 0..3).prop_map(|members| format!("{{{}}}", members.join(","))),
        ]
    })
}

fn node() -> impl Strategy<Value = String> {
    let members = (json_string(), any::<u32>(), prop::option::of(json_value()), "[ \t\r\n]{0,1}");
    members
        .prop_map(|(name, id, unknown, gap)| {
            let mut members = vec![format!("\"n\"{gap}:{name}"), format!("{gap}\"id\":{gap}{id}{gap}")];
            members.extend(unknown.map(|value| format!("\"new\":{value}")));
            members
        })
        .prop_shuffle()
        .prop_map(|members| format!("{{{}}}", members.join(",")))
}

fn xml_text() -> impl Strategy<Value = String> {
    let reference = select(vec!["&amp;", "&lt;", "&gt;", "&quot;", "&apos;", "&#10;", "&#13;", "&#x416;", "&#128512;"]);
    let part = prop_oneof![4 => "[a-zа-я >]{1,6}", 1 => "\r\n|\r|\n|\t", 1 => reference.prop_map(String::from)];
    vec(part, 0..4).prop_map(|parts| parts.concat())
}

fn tag() -> impl Strategy<Value = String> {
    let part = prop_oneof![4 => xml_text(), 1 => r"<!\[CDATA\[[a-z<&\]\n]{0,5}\]\]>", 1 => "<!--[a-z<>&]{0,5}-->"];
    (xml_text(), "\"|\"|'", vec(part, 0..3), "|\r\n ").prop_map(|(comment, quote, parts, gap)| {
        let value = parts.concat();
        format!("{gap}<Tags TagName=\"D_x\" Comment={quote}{comment}{quote}>{gap}<Value>{value}</Value></Tags>")
    })
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn json_agrees_with_serde_json(nodes in vec(node(), 0..4)) {
        let document = format!("{{\"items\":[{}]}}", nodes.join(","));
        prop_assert!(peers::compare_json_values(&document).is_some());
    }

    #[test]
    fn json_is_accepted_just_when_serde_json_accepts_it(value in r#"(\[|\]|\{|\}|"a"|"a":|,|-|0|1|\.|e|true| ){1,6}"#) {
        peers::compare_json_syntax(&value);
    }

    #[test]
    fn xml_agrees_with_quick_xml(elements in vec(tag(), 0..4)) {
        prop_assert!(peers::compare_xml(&elements.concat()).is_some());
    }

    #[test]
    fn numbers_agree_with_str_parse(
        numbers in vec(r"-?[0-9]{1,9}(\.[0-9]{1,9})?|[+-]?[0-9]{1,25}\.[0-9]{0,25}([eE]-?[0-9]{1,3})?", 20),
    ) {
        let elements: Vec<_> = numbers.iter().map(|number| json!({"v": number.replace('.', ",")})).collect();
        let found = Wire::Ipgate.column("value", json!({"ti": elements}).to_string());
        for (index, number) in numbers.iter().enumerate() {
            let expected = Some(number.parse::<f64>().unwrap()).filter(|number| number.is_finite());
            prop_assert_eq!(found[index].as_f64().map(f64::to_bits), expected.map(f64::to_bits), "{}", number);
        }
    }
}
