//! The codec's side. Each reply gets a new decoder, as it does in the bridge.

use fieldbridge_codec::{Decode, alcobarrier, ipgate, xmlio};

use crate::record::{Event, Node, Reading, Sink, State, Tag};

pub fn xmlio(pieces: &[&[u8]], sink: &mut Sink) {
    decode(xmlio::Decoder::new(), pieces, |item| {
        if let xmlio::Item::Tag(xmlio::Tag { pipe: Some(pipe), name, value, text, comment, measure, time, .. }) = item {
            sink.take::<Tag>((pipe.get(), name, value, text, comment, measure, time));
        }
    });
}

pub fn ipgate(pieces: &[&[u8]], sink: &mut Sink) {
    decode(ipgate::Decoder::new(), pieces, |item| match item {
        ipgate::Item::Reading(it) => sink.take::<Reading>((it.kind, it.index, it.value, it.load, it.flags)),
        ipgate::Item::Event(it) => sink.take::<Event>((it.time, it.importance, it.point, it.name, it.kind, it.state)),
        ipgate::Item::Node { id, name } => sink.take::<Node>((id, name)),
        _ => {}
    });
}

pub fn alcobarrier(pieces: &[&[u8]], sink: &mut Sink) {
    decode(alcobarrier::Decoder::new(), pieces, |item| {
        if let alcobarrier::Item::TestState(alcobarrier::Analyzer { state, description, .. }) = item {
            sink.take::<State>((state.code.known(), state.ad_code.known(), state.result.known(), description));
        }
    });
}

fn decode<D: Decode>(mut decoder: D, pieces: &[&[u8]], mut sink: impl FnMut(D::Item<'_>)) {
    for piece in pieces {
        decoder.feed(piece, &mut sink).unwrap();
    }
    decoder.finish(&mut sink).unwrap();
}
