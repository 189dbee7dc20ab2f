//! What the fuzz targets share. The comparisons themselves are those of the codec's tests.

#[path = "../../codec/tests/codec/peers.rs"]
pub mod peers;
#[path = "../../codec/tests/codec/wire.rs"]
mod wire;

pub use wire::Wire;

/// Where the fuzzer puts this byte, the input is cut. A seed is then a plain reply, and a cut moves with its text.
const CUT: u8 = 0x1f;

/// Demands one result from `input` whole and in pieces. With no [`CUT`] in it, its length chooses their size.
pub fn decode(wire: Wire, input: &[u8]) {
    let pieces: Vec<_> = input.split(|&byte| byte == CUT).collect();
    if pieces.len() > 1 {
        wire.reads_the_same(&pieces);
    } else {
        wire.reads_the_same(&input.chunks(1 + input.len() % 32).collect::<Vec<_>>());
    }
}

/// `input` as Windows would save it, if it is UTF-8 that cannot be taken for anything else.
pub fn as_utf16(input: &[u8]) -> Option<Vec<u8>> {
    let text = str::from_utf8(input).ok().filter(|text| !text.contains(['\0', '\u{feff}']))?;
    Some("\u{feff}".encode_utf16().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect())
}

/// Demands that a message cannot break a log's line or steer a terminal.
#[track_caller]
pub fn assert_one_line(message: &str) {
    assert!(!message.is_empty() && !message.contains(char::is_control), "{message:?}");
}
