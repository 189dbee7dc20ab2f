//! Decodes a captured reply to JSON lines, in constant memory.

use std::io::{self, ErrorKind, Read, Write};

use fieldbridge_codec::Decode;
use serde::Serialize;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Reply(#[from] fieldbridge_codec::Error),
    #[error("cannot be read: {0}")]
    Input(io::Error),
    #[error("cannot write the result: {0}")]
    Output(io::Error),
}

/// Items are written as their bytes arrive, and those before an error are kept.
pub fn decode<D: Decode>(mut decoder: D, input: &mut dyn Read, output: &mut dyn Write) -> Result<(), Error>
where
    for<'a> D::Item<'a>: Serialize,
{
    let (mut buffer, mut lines) = (vec![0; 64 << 10], Vec::new());
    loop {
        let length = match input.read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            result => result.map_err(Error::Input)?,
        };
        let sink = |item: D::Item<'_>| {
            // Writing to a vector cannot fail.
            let _ = serde_json::to_writer(&mut lines, &item);
            lines.push(b'\n');
        };
        let decoded = if length == 0 { decoder.finish(sink) } else { decoder.feed(&buffer[..length], sink).map(drop) };
        output.write_all(&lines).and_then(|()| output.flush()).map_err(Error::Output)?;
        lines.clear();
        decoded?;
        if length == 0 {
            return Ok(());
        }
    }
}
