//! Cuts the broker's bytes into packets.

use bytes::{Buf, BytesMut};
use rumqttc::mqttbytes;

use super::Error;
use super::codec::{Packet, PacketCodec};

/// Only this much of a longer packet is read, which is enough for any topic. The rest is skipped.
const MAX_INCOMING: usize = 128 << 10;

#[derive(Default)]
pub struct Inbound {
    pub unread: BytesMut,
    /// The bytes of an oversized packet that are still to come.
    to_skip: usize,
}

impl Inbound {
    pub fn take_packet(&mut self, codec: &PacketCodec) -> Result<Option<Packet>, Error> {
        let skipped = self.to_skip.min(self.unread.len());
        self.unread.advance(skipped);
        self.to_skip -= skipped;
        let length = match mqttbytes::check(self.unread.iter(), usize::MAX) {
            Ok(header) => header.frame_length(),
            Err(mqttbytes::Error::InsufficientBytes(_)) if self.unread.len() < MAX_INCOMING => return Ok(None),
            Err(mqttbytes::Error::InsufficientBytes(missing)) => self.unread.len() + missing,
            Err(error) => return Err(Error::Protocol(error.to_string())),
        };
        let frame = self.unread.split_to(length.min(MAX_INCOMING));
        self.to_skip = length - frame.len();
        let header = 2 + frame.iter().skip(1).take_while(|&&byte| byte >= 0x80).count();
        codec.read(frame, header).map(Some)
    }
}
