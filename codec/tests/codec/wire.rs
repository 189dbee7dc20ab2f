//! Every decoder behind one face. The fuzz targets use this file too.

use fieldbridge_codec::{Decode, Error, Progress, alcobarrier, flowtec, ipgate, xmlda, xmlio};
use serde_json::Value;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Wire {
    Xmlio,
    Ipgate,
    Alcobarrier,
    Stream,
    Capture,
    Flowtec,
    Xmlda,
}

#[derive(Debug, Default, PartialEq)]
pub struct Run {
    pub items: Vec<Value>,
    pub complete: bool,
    pub error: Option<Error>,
}

macro_rules! run {
    ($decoder:expr, $pieces:expr) => {{
        let (mut decoder, mut run) = ($decoder, Run::default());
        for piece in $pieces {
            let progress = decoder.feed(piece, |item| run.items.push(serde_json::to_value(item).unwrap()));
            run.complete = progress == Ok(Progress::Complete);
        }
        run.error = decoder.finish(|item| run.items.push(serde_json::to_value(item).unwrap())).err();
        run
    }};
}

impl Wire {
    pub const ALL: [Self; 7] =
        [Self::Xmlio, Self::Ipgate, Self::Alcobarrier, Self::Stream, Self::Capture, Self::Flowtec, Self::Xmlda];

    pub fn feed<'a>(self, pieces: impl IntoIterator<Item = &'a [u8]>) -> Run {
        match self {
            Self::Xmlio => run!(xmlio::Decoder::new(), pieces),
            Self::Ipgate => run!(ipgate::Decoder::new(), pieces),
            Self::Alcobarrier => run!(alcobarrier::Decoder::new(), pieces),
            Self::Stream => run!(alcobarrier::StreamDecoder::new(), pieces),
            Self::Capture => run!(alcobarrier::CaptureDecoder::new(), pieces),
            Self::Flowtec => run!(flowtec::Decoder::new(), pieces),
            Self::Xmlda => run!(xmlda::Decoder::new(), pieces),
        }
    }

    pub fn by_grammar(self, input: &[u8]) -> Run {
        match self {
            Self::Xmlio => run!(xmlio::Decoder::new().without_fast_path(), [input]),
            Self::Ipgate => run!(ipgate::Decoder::new().without_fast_path(), [input]),
            _ => self.feed([input]),
        }
    }

    /// Demands one result from the general grammar, from the fast path, and from `pieces`.
    #[track_caller]
    pub fn reads_the_same(self, pieces: &[&[u8]]) {
        let input = pieces.concat();
        let (expected, shown) = (self.by_grammar(&input), String::from_utf8_lossy(&input));
        assert_eq!(self.feed([&*input]), expected, "whole: {shown:?}");
        assert_eq!(self.feed(pieces.iter().copied()), expected, "cut: {shown:?}");
        assert!(expected.error.is_none_or(|error| error.offset() <= input.len() as u64));
    }
}
