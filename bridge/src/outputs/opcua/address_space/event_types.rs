//! The ObjectTypes of the devices' events.

use opcua::types::{NodeId, ObjectId, ObjectTypeId, QualifiedName, ReferenceTypeId, VariableTypeId};
use opcua_nodes::{ObjectTypeBuilder, VariableBuilder};

use super::stored::StoredNodes;
use crate::model::{EventType, ValueType};
use crate::outputs::opcua::convert;

pub const NAMESPACE_URI: &str = "urn:fieldbridge:events";
/// After that of the points.
const NAMESPACE: u16 = 3;
pub const LATE: &str = "late";

pub fn id(name: &str) -> NodeId {
    NodeId::new(NAMESPACE, name.to_owned())
}

/// Devices that declare the same name share the type.
pub(super) fn declare(nodes: &mut StoredNodes, declared: &EventType) {
    let type_id = id(declared.name);
    if nodes.get(&type_id).is_none() {
        let builder = ObjectTypeBuilder::new(&type_id, QualifiedName::new(NAMESPACE, declared.name), declared.name);
        nodes.insert(builder.description(declared.label).build());
        nodes.link(&ObjectTypeId::BaseEventType.into(), ReferenceTypeId::HasSubtype, &type_id);
    }
    for &(name, value_type) in declared.fields.iter().chain(&[(LATE, ValueType::Boolean)]) {
        let field = id(&format!("{}#{name}", declared.name));
        if nodes.get(&field).is_some() {
            continue;
        }
        let builder = VariableBuilder::new(&field, QualifiedName::new(NAMESPACE, name), name);
        nodes.insert(builder.data_type(convert::data_type(value_type)).build());
        let rule = if name == LATE { ObjectId::ModellingRule_Mandatory } else { ObjectId::ModellingRule_Optional };
        nodes.link(&type_id, ReferenceTypeId::HasProperty, &field);
        nodes.link(&field, ReferenceTypeId::HasTypeDefinition, &VariableTypeId::PropertyType.into());
        nodes.link(&field, ReferenceTypeId::HasModellingRule, &rule.into());
    }
}
