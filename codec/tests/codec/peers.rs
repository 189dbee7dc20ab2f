//! Our reading of any text beside that of `serde_json` and `quick-xml`. The fuzz targets use this file too.
//!
//! Each comparison panics at a difference. It gives `None` for a text that has no reading to compare.

use fieldbridge_codec::{Decode, ErrorKind, ipgate, xmlio};
use quick_xml::{
    Reader, XmlVersion,
    escape::unescape,
    events::{BytesStart, Event},
};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Map, Value};

use crate::wire::Wire;

const TEXT_KEYS: &str =
    "DescrRU DescrEN UnitRU UnitEN Error Command SN Ver HostName User WaitText NullResText LowResText HightResText";

/// A value is accepted just when it is JSON, but for our limits, raw control characters in strings, and texts that
/// the module may fail to escape.
pub fn compare_json_syntax(value: &str) {
    let is_json = |text: &str| serde_json::from_str::<IgnoredAny>(text).is_ok();
    let document = format!("{{\"new\":{value}}}");
    let has_free_text = document.split('"').any(|key| TEXT_KEYS.split(' ').any(|it| it.eq_ignore_ascii_case(key)));
    match Wire::Alcobarrier.feed([document.as_bytes()]).error {
        None => assert!(has_free_text || is_json(&without_controls(&document)), "accepted {value:?}"),
        Some(error) => assert!(!is_json(value) || matches!(error.kind(), ErrorKind::Limit(_)), "{error}: {value:?}"),
    }
}

/// A blank is legal in a string and between tokens, and DEL only in a string.
fn without_controls(document: &str) -> String {
    document.replace(['\t', '\r', '\n'], " ").replace(|c| c < ' ', "\x7f")
}

#[derive(Deserialize)]
struct Reply {
    #[serde(default)]
    items: Vec<Node>,
    #[serde(default)]
    ti: Vec<Sample>,
    #[serde(flatten)]
    other: Map<String, Value>,
}

#[derive(Deserialize)]
struct Node {
    id: u32,
    n: String,
    #[serde(flatten)]
    other: Map<String, Value>,
}

#[derive(Deserialize)]
struct Sample {
    v: Value,
    #[serde(flatten)]
    other: Map<String, Value>,
}

impl Sample {
    /// The bits of its number. `None` leaves it open, since we know more spellings than `str::parse`.
    fn bits(&self) -> Option<u64> {
        let number = self.v.as_f64().or_else(|| self.v.as_str()?.replace(',', ".").parse().ok());
        number.filter(|number| number.is_finite()).map(f64::to_bits)
    }
}

/// The nodes and the measurements of an IP-gate's reply.
pub fn compare_json_values(document: &str) -> Option<()> {
    let Reply { items, ti, other } = serde_json::from_str(document).ok()?;
    // We take keys in any letter case, and members that the peer's types leave out.
    let mut keys =
        items.iter().map(|node| &node.other).chain(ti.iter().map(|sample| &sample.other)).flat_map(Map::keys);
    let is_ours = |key: &String| ["id", "n", "v", "l", "f"].iter().any(|ours| ours.eq_ignore_ascii_case(key));
    if !other.is_empty() || keys.any(is_ours) {
        return None;
    }

    let (mut nodes, mut numbers) = (Vec::new(), Vec::new());
    let outcome = ipgate::Decoder::new().decode_all(document.as_bytes(), |item| match item {
        ipgate::Item::Node { id, name } => nodes.push((id, name.to_owned())),
        ipgate::Item::Reading(reading) => numbers.push(reading.value.number().map(f64::to_bits)),
        _ => {}
    });
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::Limit(_)) => return None,
        outcome => assert_eq!(outcome, Ok(()), "{document:?}"),
    }
    let expected: Vec<_> = items.iter().map(|node| (node.id, node.n.trim().to_owned())).collect();
    assert_eq!((nodes, numbers.len()), (expected, ti.len()), "{document:?}");
    for (ours, sample) in numbers.into_iter().zip(&ti) {
        assert!(sample.bits().is_none_or(|bits| ours == Some(bits)), "{}", sample.v);
    }
    Some(())
}

const ATTRIBUTES: [&str; 4] = ["TagName", "Comment", "Measure", "Header"];

/// A tag's [`ATTRIBUTES`] and its text.
type Tag = ([String; 4], String);

/// The tags among `elements`, which are the content of a `TagList`. Each side refuses things that the other takes.
pub fn compare_xml(elements: &str) -> Option<()> {
    let expected = by_quick_xml(elements)?;
    let document = format!("<UVPinfo><GetCommonResponse><TagList>{elements}</TagList></GetCommonResponse></UVPinfo>");
    let mut tags = Vec::new();
    let collect = |item: xmlio::Item<'_>| {
        if let xmlio::Item::Tag(tag) = item {
            let attributes = [Some(tag.name), tag.comment, tag.measure, tag.header];
            tags.push((attributes.map(|text| text.unwrap_or_default().to_owned()), tag.text.to_owned()));
        }
    };
    xmlio::Decoder::new().decode_all(document.as_bytes(), collect).ok()?;
    assert_eq!(tags, expected, "{elements:?}");
    Some(())
}

fn by_quick_xml(elements: &str) -> Option<Vec<Tag>> {
    let mut reader = Reader::from_str(elements);
    reader.config_mut().expand_empty_elements = true;
    let (mut path, mut tags) = (Vec::new(), Vec::<Tag>::new());
    loop {
        let text = match reader.read_event().ok()? {
            Event::Start(start) => {
                path.push(start.name().0.rsplit(':').next()?.to_ascii_lowercase());
                if path == ["tags"] {
                    tags.push((attributes(&start)?, String::new()));
                }
                continue;
            }
            Event::End(_) => {
                path.pop();
                continue;
            }
            Event::Text(text) => text.xml10_content().into_owned(),
            Event::CData(text) => text.xml10_content().into_owned(),
            Event::GeneralRef(name) => unescape(&format!("&{};", &*name)).ok()?.into_owned(),
            Event::Eof => break,
            _ => continue,
        };
        if path == ["tags", "value"] {
            tags.last_mut()?.1 += &text;
        }
    }
    path.is_empty().then(|| tags.into_iter().map(|(attributes, text)| (attributes, text.trim().to_owned())).collect())
}

fn attributes(start: &BytesStart<'_>) -> Option<[String; 4]> {
    let mut values = <[String; 4]>::default();
    for attribute in start.attributes() {
        let attribute = attribute.ok()?;
        let value = attribute.normalized_value(XmlVersion::Implicit1_0).ok()?;
        if let Some(place) = ATTRIBUTES.iter().position(|name| name.eq_ignore_ascii_case(attribute.key.0)) {
            value.trim().clone_into(&mut values[place]);
        }
    }
    Some(values)
}
