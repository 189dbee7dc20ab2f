//! Every node, and the services that only look at them.
//!
//! The devices' nodes are made from the hub when they are asked for. The rest are few, and are stored.

mod address;
mod attributes;
mod browse;
pub mod event_types;
mod node;
mod outline;
mod read;
mod references;
mod server_object;
mod stored;
pub mod units;

use std::sync::Arc;

use jiff::Timestamp;
use opcua::types::{AttributeId, DataValue, NodeId, ObjectId, ObjectTypeId, StatusCode};
use parking_lot::RwLock;

use self::address::NAMESPACE;
pub use self::address::{Address, Part};
pub use self::attributes::flags;
pub use self::browse::BrowseCursor;
use self::node::Nodes;
pub use self::node::{Absence, FLAGS, Kind, Node, range, variable_type};
pub use self::read::{check_encoding, slice};
use self::server_object::ServerObject;
pub use self::server_object::follows_the_clock;
use self::stored::StoredNodes;
use super::convert;
use crate::hub::Hub;
use crate::model::{EventType, Permission};

pub struct AddressSpace {
    nodes: Nodes,
    stored: RwLock<StoredNodes>,
    server: ServerObject,
}

impl AddressSpace {
    pub fn new(hub: Arc<Hub>, application_uri: &str) -> Self {
        let server = ServerObject { application_uri: application_uri.to_owned(), started: hub.clock().now().wall };
        let mut stored = StoredNodes::standard();
        stored.prune(|node| server.has(node));
        Self { nodes: Nodes::new(hub), stored: RwLock::new(stored), server }
    }

    pub fn hub(&self) -> &Hub {
        &self.nodes.hub
    }

    pub fn declare_event_types(&self, types: &[EventType]) {
        types.iter().for_each(|declared| event_types::declare(&mut self.stored.write(), declared));
    }

    /// `None` for a node that exists, but belongs to no device.
    pub fn find(&self, id: &NodeId) -> Result<Option<Node>, Absence> {
        if id.namespace == NAMESPACE {
            return self.nodes.find(id).map(Some);
        }
        self.stored.read().get(id).map(|_| None).ok_or(Absence::Unknown)
    }

    /// A whole attribute, as a user of this level sees it. It has no server timestamp.
    pub fn attribute(
        &self,
        id: &NodeId,
        attribute: AttributeId,
        level: Permission,
        now: Timestamp,
    ) -> Result<DataValue, StatusCode> {
        let mut result = match (self.find(id)?, attribute) {
            (Some(node), _) => attributes::attribute(&node, attribute, level)?,
            (None, AttributeId::EventNotifier) if *id == ObjectId::Server => {
                attributes::good(attributes::NOTIFIER.bits().into())
            }
            (None, _) => match self.server.value(id, now).filter(|_| attribute == AttributeId::Value) {
                Some(value) => value.map_or_else(convert::status_only, attributes::good),
                None => attributes::good(self.stored.read().attribute(id, attribute)?),
            },
        };
        if attribute == AttributeId::Value {
            result.source_timestamp.get_or_insert_with(|| convert::date_time(now));
        }
        Ok(result)
    }

    pub fn is_event_type(&self, id: &NodeId) -> bool {
        self.stored.read().is_subtype(id, &ObjectTypeId::BaseEventType.into())
    }
}
