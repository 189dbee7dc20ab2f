//! The ObjectTypes of events. They are few and never change, so the library holds and serves them.

use std::sync::Arc;

use opcua::nodes::{DefaultTypeTree, ObjectTypeBuilder, VariableBuilder};
use opcua::server::ServerHandle;
use opcua::server::diagnostics::NamespaceMetadata;
use opcua::server::node_manager::memory::{SimpleNodeManager, simple_node_manager};
use opcua::server::node_manager::{DynNodeManager, NodeManagerBuilder, ServerContext};
use opcua::types::{NodeClass, NodeId, ObjectId, ObjectTypeId, QualifiedName, ReferenceTypeId, VariableTypeId};

use super::{address, convert};
use crate::model::{EventType, ValueType};

const NAMESPACE_URI: &str = "urn:fieldbridge:events";
/// After that of the points.
pub const NAMESPACE: u16 = 3;
pub const LATE: &str = "late";

const INHERITED: [&str; 9] =
    ["EventId", "EventType", "SourceNode", "SourceName", "Time", "ReceiveTime", "LocalTime", "Message", "Severity"];

pub fn id(name: &str) -> NodeId {
    NodeId::new(NAMESPACE, name.to_owned())
}

pub struct Builder;

impl NodeManagerBuilder for Builder {
    fn build(self: Box<Self>, context: ServerContext) -> Arc<DynNodeManager> {
        // Namespaces are numbered as they come.
        context.type_tree.write().namespaces_mut().add_namespace(address::NAMESPACE_URI);
        let namespace = NamespaceMetadata { namespace_uri: NAMESPACE_URI.to_owned(), ..NamespaceMetadata::default() };
        Box::new(simple_node_manager(namespace, "events")).build(context)
    }
}

pub struct EventTypes {
    manager: Arc<SimpleNodeManager>,
    server: ServerHandle,
}

impl EventTypes {
    /// Of a server that was built with [`Builder`].
    pub fn of(server: ServerHandle) -> Option<Self> {
        Some(Self { manager: server.node_managers().get_of_type()?, server })
    }

    /// Devices that declare the same name share the type.
    pub fn declare(&self, declared: &EventType) {
        let mut space = self.manager.address_space().write();
        let mut tree = self.server.type_tree().write();
        let (type_id, base) = (id(declared.name), NodeId::from(ObjectTypeId::BaseEventType));
        if !space.node_exists(&type_id) {
            ObjectTypeBuilder::new(&type_id, QualifiedName::new(NAMESPACE, declared.name), declared.name)
                .description(declared.label)
                .subtype_of(base.clone())
                .insert(&mut *space);
            tree.add_type_node(&type_id, &base, NodeClass::ObjectType);
            // The library does not look for a filter's field in the supertype.
            for name in INHERITED {
                offer_to_filters(&mut tree, declared, &QualifiedName::new(0, name));
            }
        }
        for &(name, value_type) in declared.fields.iter().chain(&[(LATE, ValueType::Boolean)]) {
            let (field_id, browse_name) = (field_id(declared, name), QualifiedName::new(NAMESPACE, name));
            if space.node_exists(&field_id) {
                continue;
            }
            offer_to_filters(&mut tree, declared, &browse_name);
            VariableBuilder::new(&field_id, browse_name, name)
                .data_type(convert::data_type(value_type))
                .property_of(type_id.clone())
                .has_type_definition(VariableTypeId::PropertyType)
                .insert(&mut *space);
            let rule = if name == LATE { ObjectId::ModellingRule_Mandatory } else { ObjectId::ModellingRule_Optional };
            space.insert_reference(&field_id, &rule.into(), ReferenceTypeId::HasModellingRule);
        }
    }
}

fn field_id(declared: &EventType, name: &str) -> NodeId {
    id(&format!("{}#{name}", declared.name))
}

fn offer_to_filters(tree: &mut DefaultTypeTree, declared: &EventType, field: &QualifiedName) {
    let field_id = field_id(declared, field.name.as_ref());
    tree.add_type_property(&field_id, &id(declared.name), &[field], NodeClass::Variable);
}
