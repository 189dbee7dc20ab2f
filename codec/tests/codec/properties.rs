//! Damaged and arbitrary input: no panic, and one result however it is cut and whichever path reads it.

use proptest::{
    collection::vec,
    prelude::*,
    sample::{Index, select},
};

use crate::support::{SAMPLES, Wire, seeded, tags, windows_1251};

/// Bytes that mean something to one of the syntaxes.
fn fragment() -> impl Strategy<Value = Vec<u8>> {
    let words = [
        "\\u0416",
        "\\ud83d",
        "null",
        "1e5",
        "&amp;",
        "&#x41;",
        "<!--",
        "-->",
        "<![CDATA[",
        "]]>",
        "<?",
        "?>",
        "</Tags>",
        "</TagList>",
        "<Value>",
        " Measure=\"",
        "data:",
        "\r\n",
        ",\"f\":\"",
        "{\"v\":\"",
        "я",
        "\u{feff}",
        "\u{a0}",
    ];
    prop_oneof![
        4 => select(b"{}[]\",:\\<>/&'= \t\r\n\0\x0c-.09e".to_vec()).prop_map(|byte| vec![byte]),
        2 => select(words.to_vec()).prop_map(Vec::from),
        1 => vec(any::<u8>(), 0..3),
    ]
}

fn damaged() -> impl Strategy<Value = (Wire, Vec<u8>)> {
    let edits = vec((any::<Index>(), 0..3_usize, fragment()), 0..4);
    (select(SAMPLES.to_vec()), prop::bool::weighted(0.2), edits).prop_map(|((wire, sample), legacy, edits)| {
        let mut input = if legacy { windows_1251(sample) } else { sample.into() };
        for (at, removed, inserted) in edits {
            let at = at.index(input.len());
            input.splice(at..input.len().min(at + removed), inserted);
        }
        (wire, input)
    })
}

fn check(wire: Wire, input: &[u8], sizes: &[usize]) {
    let mut rest = input;
    let pieces = sizes.iter().cycle().map_while(|&size| {
        let piece;
        (piece, rest) = rest.split_at(size.min(rest.len()));
        (!piece.is_empty()).then_some(piece)
    });
    wire.reads_the_same(&pieces.collect::<Vec<_>>());
}

proptest! {
    #![proptest_config(seeded(4000))]

    #[test]
    fn a_damaged_reply_reads_the_same_every_way((wire, input) in damaged(), sizes in vec(1..120_usize, 1..5)) {
        check(wire, &input, &sizes);
    }

    #[test]
    fn rubbish_reads_the_same_every_way(
        wire in select(Wire::ALL.to_vec()),
        start in select(vec!["", "{\"ti\":[", "{\"Records\":[{", "data:{", "<UVPinfo><GetCommonResponse><TagList>"]),
        fragments in vec(fragment(), 0..12),
        sizes in vec(1..9_usize, 1..4),
    ) {
        check(wire, &[start.as_bytes(), &fragments.concat()].concat(), &sizes);
    }
}

/// The long item outruns what is copied to finish it, and its characters are of every length.
#[test]
fn an_item_reads_the_same_wherever_a_character_is_cut() {
    let names = ["я№😀z".to_owned(), "я№😀z".repeat(30), "Т°".to_owned()];
    let xml = names.each_ref().map(|name| format!(r#"<Tags TagName="D_x" Comment="{name}"><Value>1</Value></Tags>"#));
    let json = names.map(|name| format!(r#"{{"n":"{name}","id":1}}"#));
    let replies = [(Wire::Xmlio, tags(&xml.concat())), (Wire::Ipgate, format!(r#"{{"items":[{}]}}"#, json.join(",")))];
    for (wire, reply) in replies {
        assert!(wire.items(&reply).to_string().contains("я№😀z"));
        for input in [windows_1251(&reply.replace('😀', "")), reply.into_bytes()] {
            for cut in 1..input.len() {
                check(wire, &input, &[cut, usize::MAX]);
                check(wire, &input, &[cut, 1, usize::MAX]);
            }
        }
    }
}
