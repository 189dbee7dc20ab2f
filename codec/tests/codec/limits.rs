//! What holds for every decoder: where a reply ends, the limits, encodings and borrowing.

use fieldbridge_codec::{Decode, ErrorKind, Limit, alcobarrier, ipgate, xmlio};

use crate::support::{EVENTS, PIPES, SAMPLES, STREAM, TREE, Wire, tags, windows_1251};

fn replies() -> impl Iterator<Item = (Wire, &'static str)> {
    SAMPLES.into_iter().filter(|(wire, sample)| *sample != STREAM && *wire != Wire::Flowtec)
}

#[test]
fn a_reply_is_complete_at_its_last_byte_and_an_error_before_it() {
    for (wire, sample) in replies() {
        assert!(wire.decode(sample).complete);
        for length in 0..sample.len() {
            let run = wire.feed([&sample.as_bytes()[..length]]);
            let error = run.error.unwrap();
            assert!(!run.complete && matches!(error.kind(), ErrorKind::Truncated(_)), "{error}");
            assert_eq!(error.offset(), length as u64);
        }
    }
}

#[test]
fn what_follows_a_reply_is_reported_only_by_finish() {
    for (wire, sample) in replies() {
        let run = wire.decode(format!("{sample}\n?"));
        assert!(run.complete);
        assert_eq!(run.error.unwrap().offset(), sample.len() as u64 + 1);
    }
}

#[test]
fn a_single_cut_anywhere_changes_nothing() {
    for (wire, sample) in SAMPLES {
        let whole = wire.by_grammar(sample.as_bytes());
        for at in 0..sample.len() {
            let (head, tail) = sample.as_bytes().split_at(at);
            assert_eq!(wire.feed([head, &[], tail]), whole, "cut at {at}");
        }
    }
}

#[test]
fn windows_1251_and_a_byte_order_mark_change_nothing() {
    for (wire, sample) in SAMPLES {
        assert_eq!(wire.items(windows_1251(sample)), wire.items(sample));
        assert_eq!(wire.items(format!("\u{feff}{sample}")), wire.items(sample));
    }
}

#[test]
fn utf16_is_refused_by_name() {
    for wire in Wire::ALL {
        assert!(wire.error(b"\xff\xfe{\0}\0").contains("UTF-16"));
    }
}

#[test]
fn a_token_may_have_64_kib() {
    let json = |length: usize| format!(r#"{{"x":"{}"}}"#, "a".repeat(length - 2));
    assert!(Wire::Ipgate.decode(json(65536)).complete);
    assert_eq!(Wire::Ipgate.error(json(65537)), "at byte 5: past the limit of 64 KiB a token");
    let xml = |text: &str| tags(&format!("<Tags TagName='x'><Value>{text}</Value></Tags>"));
    assert!(Wire::Xmlio.decode(xml(&"a".repeat(65536))).complete);
    assert_eq!(Wire::Xmlio.error(xml(&"a".repeat(65537))), "at byte 62: past the limit of 64 KiB a token");
    assert!(Wire::Xmlio.error(xml(&format!("{}<!---->", "a".repeat(40000)).repeat(2))).contains("64 KiB"));
    assert!(Wire::Stream.error(":".repeat(65537)).contains("64 KiB"));
}

#[test]
fn nesting_may_be_32_deep() {
    let json = |depth: usize| format!(r#"{{"x":{}{}}}"#, "[".repeat(depth - 1), "]".repeat(depth - 1));
    assert!(Wire::Alcobarrier.decode(json(32)).complete);
    assert_eq!(Wire::Alcobarrier.error(json(33)), "at byte 36: past the limit of nesting depth 32");
    let xml = |depth: usize| tags(&("<x>".repeat(depth - 3) + &"</x>".repeat(depth - 3)));
    assert!(Wire::Xmlio.decode(xml(32)).complete);
    assert!(Wire::Xmlio.error(xml(33)).contains("depth 32"));
}

#[test]
fn a_reply_may_have_16_mib_and_a_stream_any_size() {
    let line = format!(":{}\n", "a".repeat(32766));
    let lines = || std::iter::repeat_n(line.as_bytes(), 513);
    let stream = Wire::Capture.feed(lines().chain([STREAM.as_bytes()]));
    assert_eq!((stream.items.len(), stream.error), (2, None));

    let elements = lines().flat_map(|line| [b"\"", line, b"\","]);
    let error = Wire::Ipgate.feed([br#"{"x":["#.as_slice()].into_iter().chain(elements)).error.unwrap();
    assert_eq!((error.offset(), error.kind()), (16 << 20, ErrorKind::Limit(Limit::Reply)));
}

#[test]
fn plain_text_is_borrowed_from_the_piece() {
    let mut borrowed = Vec::new();
    let mut check = |input: &str, text: &str| borrowed.push(input.as_bytes().as_ptr_range().contains(&text.as_ptr()));
    for mut decoder in [xmlio::Decoder::new(), xmlio::Decoder::new().without_fast_path()] {
        let sink = |item: xmlio::Item<'_>| match item {
            xmlio::Item::Tag(tag) if tag.name == "RP4_Twrk" => check(PIPES, tag.text),
            _ => {}
        };
        decoder.decode_all(PIPES.as_bytes(), sink).unwrap();
    }
    for (mut decoder, reply) in [(ipgate::Decoder::new(), TREE), (ipgate::Decoder::new().without_fast_path(), EVENTS)] {
        let sink = |item: ipgate::Item<'_>| match item {
            ipgate::Item::Node { name: text, .. } => check(reply, text),
            ipgate::Item::Event(event) => check(reply, event.address),
            _ => {}
        };
        decoder.decode_all(reply.as_bytes(), sink).unwrap();
    }
    let sink = |item: alcobarrier::Item<'_>| {
        if let alcobarrier::Item::Status(status) = item {
            check(STREAM, status.analyzer.known().unwrap().description.unwrap());
        }
    };
    alcobarrier::StreamDecoder::new().decode_all(STREAM.as_bytes(), sink).unwrap();
    assert_eq!(borrowed, [true; 7]);
}
