//! What a reply holds.

use jiff::civil::DateTime;
use serde::Serialize;

use super::{Point, Reading, Refusal};
use crate::{number, scan::trim, time};

/// The most members that an element of any list has.
pub(super) const MEMBERS: usize = 6;

/// The members of a list's element, in the order of its keys.
pub(super) type Texts<'a> = [Option<&'a str>; MEMBERS];

/// One part of a reply. Texts have no blanks around them.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Item<'a> {
    /// A current or archived value.
    Reading(Reading),
    /// An entry of the server's journal.
    Event(Event<'a>),
    /// A channel, a remote terminal unit or an object of the tree.
    Node {
        /// Its number under its parent. Numbers have gaps.
        id: u32,
        /// Its name.
        name: &'a str,
    },
    /// What follows the nodes of a page.
    Page {
        /// How many nodes there are on all pages together.
        total: Option<u32>,
        /// The id of the last node.
        last_id: Option<u32>,
    },
    /// The gate says that it is well.
    Ok,
    /// The time by the gate's clock.
    ServerTime {
        /// To the second.
        time: DateTime,
    },
    /// The client's name, if the request had one.
    Id {
        /// As it was sent.
        id: &'a str,
    },
    /// The gate's answer to a request that it did not fulfil.
    Error {
        /// What the message means.
        refusal: Refusal,
        /// The gate's own words.
        message: &'a str,
    },
    /// The reply has `ok`, but not with the value 1.
    NotOk,
}

impl<'a> Item<'a> {
    pub(super) const NODE_KEYS: &'static [&'static str] = &["n", "id"];

    #[inline]
    pub(super) fn node([name, id, ..]: Texts<'a>) -> Option<Self> {
        let name = trim(name.unwrap_or_default());
        Some(Self::Node { id: number::integer(id?)?, name })
    }
}

/// An entry of the server's journal. It has no id, and two that are alike are still two.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[non_exhaustive]
pub struct Event<'a> {
    /// By the gate's clock, to the millisecond. `None` if it cannot be read.
    pub time: Option<DateTime>,
    /// 0 for routine, 1 and 2 for warnings, 3 for an alarm.
    pub importance: Option<u8>,
    /// The point that it is about, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub point: Option<Point>,
    /// That point as the gate wrote it.
    pub address: &'a str,
    /// The name of the point or the action.
    pub name: &'a str,
    /// The type of the equipment or the action.
    pub kind: &'a str,
    /// The new state.
    pub state: &'a str,
}

impl<'a> Event<'a> {
    pub(super) const KEYS: &'static [&'static str] = &["imp", "dat", "adr", "n", "t", "st"];

    #[inline]
    pub(super) fn new([importance, time, texts @ ..]: Texts<'a>) -> Self {
        let [address, name, kind, state] = texts.map(|text| trim(text.unwrap_or_default()));
        Self {
            time: time.and_then(time::date_time),
            importance: importance.and_then(number::integer),
            point: Point::of_event(address),
            address,
            name,
            kind,
            state,
        }
    }
}
