//! quick-xml's borrowing reader.

use std::borrow::Cow;

use fieldbridge_codec::xmlio::Value;
use quick_xml::{Reader, XmlVersion, events::Event};

use super::{date_time, text};
use crate::record::{Sink, Tag};

pub fn quick_xml(pieces: &[&[u8]], sink: &mut Sink) {
    let mut reader = Reader::from_str(text(pieces[0]));
    reader.config_mut().trim_text(true);
    let mut pipe = 0;
    loop {
        match reader.read_event().unwrap() {
            Event::Start(start) if start.name().as_ref() == "Tags" => {
                let (mut name, mut comment, mut measure, mut time) = (Cow::default(), None, None, None);
                for attribute in start.attributes().with_checks(false) {
                    let attribute = attribute.unwrap();
                    let unescaped = || attribute.normalized_value(XmlVersion::Implicit1_0).unwrap();
                    match attribute.key.as_ref() {
                        "Comment" => comment = Some(unescaped()),
                        "Measure" => measure = Some(unescaped()),
                        "TimeStamp" => time = date_time(&attribute.value, [0..4, 5..7, 8..10]),
                        "TagName" => name = attribute.value,
                        _ => {}
                    }
                }
                let text = loop {
                    if let Event::Text(text) = reader.read_event().unwrap() {
                        break text;
                    }
                };
                sink.take::<Tag>((pipe, &name, value(&text), &text, comment.as_deref(), measure.as_deref(), time));
            }
            Event::Start(start) if start.name().as_ref() == "Pipes" => {
                pipe = start.try_get_attribute("PipeNumber").unwrap().unwrap().value.parse().unwrap();
            }
            Event::Eof => return,
            _ => {}
        }
    }
}

fn value(text: &str) -> Value {
    match text.parse() {
        Ok(number) => Value::Number(number),
        Err(_) if text == "---" => Value::Missing,
        Err(_) => Value::Seconds(seconds(text).into()),
    }
}

fn seconds(text: &str) -> u32 {
    let (total, _) = text.chars().fold((0, 0), |(total, count), character| match character {
        '0'..='9' => (total, count * 10 + (character as u32 - '0' as u32)),
        'ч' => (total + count * 3600, 0),
        'м' => (total + count * 60, 0),
        _ => (total + count, 0),
    });
    total
}
