//! The UVP-280.01 flow computer, over XMLio. The protocol only reads, so there are no commands.

mod archive;
mod auxiliary;
mod caller;
mod driver;
mod escape;
mod identity;
mod layout;
mod link;
mod listener;
mod live;
mod name;
mod point_set;
mod reply;
mod request;
mod settings;
mod slot;
#[cfg(test)]
mod tests;
mod wanted;

use fieldbridge_codec::xmlio::Decoder;

use super::{Kind, capture};
use crate::hub::Profile;

pub const KIND: Kind = Kind {
    name: "uvp280",
    profile: Profile { model: "UVP-280.01 flow computer", methods: &[], events: &[archive::GAP], secrets: &[] },
    keys: settings::KEYS,
    configure: settings::configure,
    decode: |input, output| capture::decode(Decoder::new(), input, output),
};
