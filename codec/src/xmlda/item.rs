//! What replies are made of.

use serde::Serialize;

use super::element::{Element, local};
use super::value::{self, Type, Value};

/// What a request asks for, and what a reply answers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the names are those of the specification")]
pub enum Operation {
    GetStatus,
    Browse,
    GetProperties,
    Read,
    Write,
    Subscribe,
    SubscriptionPolledRefresh,
    SubscriptionCancel,
}

impl Operation {
    const ALL: [Self; 8] = [
        Self::GetStatus,
        Self::Browse,
        Self::GetProperties,
        Self::Read,
        Self::Write,
        Self::Subscribe,
        Self::SubscriptionPolledRefresh,
        Self::SubscriptionCancel,
    ];

    pub(super) fn answered_by(response: &Element) -> Option<Self> {
        Self::ALL.into_iter().find(|operation| response.is(&format!("{operation:?}Response")))
    }
}

/// What a server knows an item or a folder by. Both parts are empty for the root.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub struct ItemId {
    /// `ItemPath`.
    pub path: String,
    /// `ItemName`.
    pub name: String,
}

impl ItemId {
    /// From `ItemPath` and `ItemName`.
    pub fn new(path: &str, name: &str) -> Self {
        Self { path: path.into(), name: name.into() }
    }

    fn of(element: &Element) -> Self {
        Self::new(element.get("ItemPath").unwrap_or_default(), element.get("ItemName").unwrap_or_default())
    }
}

/// A part of a reply. Codes such as `E_READONLY` come without their prefix.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(tag = "item", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Item {
    /// Starts every reply but a fault.
    #[non_exhaustive]
    Reply {
        /// What it answers.
        operation: Operation,
        /// A `Browse` has left elements out.
        more: bool,
        /// Where that `Browse` can go on.
        continuation: Option<String>,
        /// The handle that `Subscribe` has made.
        subscription: Option<String>,
    },
    /// How the server is.
    #[non_exhaustive]
    Server {
        /// `running`, `test`, `failed`, `noConfig`, `suspended` or `commFault`.
        state: Option<String>,
        /// Its clock, as a [`Value::Time`] or [`Value::LocalTime`].
        time: Option<Value>,
    },
    /// What the server is.
    #[non_exhaustive]
    Status {
        /// `VendorInfo`.
        vendor: Option<String>,
        /// `ProductVersion`.
        version: Option<String>,
        /// `StatusInfo`.
        info: Option<String>,
    },
    /// An entry of a folder.
    #[non_exhaustive]
    Element {
        /// What to ask for it by.
        #[serde(flatten)]
        id: ItemId,
        /// Its name within the folder.
        title: String,
        /// It has a value.
        is_item: bool,
        /// It can be browsed, though it may be an item too.
        has_children: bool,
    },
    /// What `GetProperties` tells of one item.
    Properties(Properties),
    /// One item's value, or the result of writing or subscribing to it.
    Value(ItemValue),
    /// The server no longer knows a subscription.
    #[non_exhaustive]
    Forgotten {
        /// Its handle.
        subscription: String,
    },
    /// The server's words for a code that this reply uses.
    #[non_exhaustive]
    Wording {
        /// The code.
        code: String,
        /// The words.
        text: String,
    },
    /// A SOAP fault, in place of a reply.
    #[non_exhaustive]
    Fault {
        /// The most specific code that it has.
        code: String,
        /// The server's words.
        text: String,
    },
}

/// The properties that describe an item.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Properties {
    /// Empty if the server does not repeat it.
    #[serde(flatten)]
    pub id: ItemId,
    /// `dataType`.
    pub data_type: Option<Type>,
    /// `accessRights` does not allow writing.
    pub is_read_only: bool,
    /// `description`.
    pub description: Option<String>,
    /// `engineeringUnits`.
    pub unit: Option<String>,
}

/// What a server says of one item. Look at `error` first: an unknown item has no quality, and that reads as `good`.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ItemValue {
    /// The client's own, from the request.
    pub handle: Option<String>,
    /// Empty unless the server repeats it.
    #[serde(flatten)]
    pub id: ItemId,
    /// `ResultID`, unless that is a code of success.
    pub error: Option<String>,
    /// Absent if the server names none that is known.
    #[serde(rename = "type")]
    pub value_type: Option<Type>,
    /// Absent if there is none, or if it cannot be read as its type.
    pub value: Option<Value>,
    /// `good`, `uncertainSubNormal`, `badSensorFailure`, …
    pub quality: String,
    /// A [`Value::Time`] or [`Value::LocalTime`].
    pub time: Option<Value>,
}

fn owned(text: Option<&str>) -> Option<String> {
    text.map(str::to_owned)
}

impl Item {
    pub(super) fn reply(operation: Operation, response: &Element) -> Self {
        Self::Reply {
            operation,
            more: response.flag("MoreElements"),
            continuation: owned(response.get("ContinuationPoint")),
            subscription: owned(response.get("ServerSubHandle")),
        }
    }

    /// `None` for an element that says nothing to us.
    pub(super) fn of(element: &Element) -> Option<Self> {
        let text = |name| owned(element.child_text(name));
        Some(match element.name.to_ascii_lowercase().as_str() {
            // `Subscribe` wraps each in one more element.
            "items" => Self::Value(ItemValue::of(element.child("ItemValue").unwrap_or(element))),
            "elements" => Self::Element {
                id: ItemId::of(element),
                title: element.get("Name").unwrap_or_default().to_owned(),
                is_item: element.flag("IsItem"),
                has_children: element.flag("HasChildren"),
            },
            "propertylists" => Self::Properties(Properties::of(element)),
            "status" => {
                let version = owned(element.get("ProductVersion"));
                Self::Status { vendor: text("VendorInfo"), version, info: text("StatusInfo") }
            }
            "invalidserversubhandles" => Self::Forgotten { subscription: element.text.clone() },
            "errors" => Self::Wording { code: element.word("ID")?.to_owned(), text: text("Text")? },
            "fault" => fault(element),
            name if name.ends_with("result") => Self::Server {
                state: owned(element.word("ServerState")),
                time: element.get("ReplyTime").and_then(value::moment),
            },
            _ => return None,
        })
    }
}

fn fault(fault: &Element) -> Item {
    let codes = std::iter::successors(fault.child("Code"), |code| code.child("Subcode"));
    let code = fault.child_text("faultcode").or(codes.filter_map(|code| code.child_text("Value")).last());
    let text = fault.child_text("faultstring").or_else(|| fault.child("Reason")?.child_text("Text"));
    Item::Fault { code: local(code.unwrap_or_default()).to_owned(), text: text.unwrap_or_default().to_owned() }
}

fn error(element: &Element) -> Option<&str> {
    element.word("ResultID").filter(|code| !code.starts_with("S_") && !code.starts_with("s_"))
}

impl Properties {
    fn of(list: &Element) -> Self {
        let get = |name: &str| {
            let is_it = |property: &&Element| property.word("Name").is_some_and(|it| it.eq_ignore_ascii_case(name));
            list.children.iter().find(is_it).filter(|property| error(property).is_none())?.child_text("Value")
        };
        Self {
            id: ItemId::of(list),
            data_type: get("dataType").and_then(Type::named),
            is_read_only: get("accessRights").is_some_and(|rights| local(rights).eq_ignore_ascii_case("readable")),
            description: owned(get("description")),
            unit: owned(get("engineeringUnits")),
        }
    }
}

impl ItemValue {
    fn of(item: &Element) -> Self {
        let (value_type, value) = item.child("Value").map(|value| value::read(value, None)).unwrap_or_default();
        let quality = item.child("Quality").and_then(|it| it.word("QualityField").or(Some(it.text.trim())));
        Self {
            handle: owned(item.get("ClientItemHandle")),
            id: ItemId::of(item),
            error: owned(error(item)),
            value_type,
            // What was left out may have been the quality.
            value: value.filter(|_| !item.is_cut),
            quality: quality.filter(|word| !word.is_empty()).unwrap_or("good").to_owned(),
            time: item.get("Timestamp").and_then(value::moment),
        }
    }
}
