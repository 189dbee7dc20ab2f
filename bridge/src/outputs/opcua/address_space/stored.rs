//! The nodes that belong to no device: the standard's, and the types of our events.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use opcua::types::{
    AttributeId, DataEncoding, NamespaceMap, NodeClass, NodeId, NumericRange, ObjectId, ReferenceTypeId, StatusCode,
    TimestampsToReturn, Variant,
};
use opcua_core_namespace::CoreNamespace;
use opcua_nodes::{AccessLevel, NodeSetImport, NodeSetNamespaceMapper, NodeType};

use super::references::Reference;

pub struct StoredNode {
    pub node: NodeType,
    /// Shared with the browses that are under way.
    pub references: Arc<Vec<Reference>>,
}

impl StoredNode {
    pub fn target(&self, kind: ReferenceTypeId, is_forward: bool) -> Option<&NodeId> {
        self.references.iter().find(|it| it.kind == kind && it.is_forward == is_forward).map(|it| &it.target)
    }
}

pub struct StoredNodes(HashMap<NodeId, StoredNode>);

impl StoredNodes {
    pub fn standard() -> Self {
        let mut namespaces = NamespaceMap::new();
        let namespaces = NodeSetNamespaceMapper::new(&mut namespaces);
        let mut nodes = Self(HashMap::new());
        let mut links = Vec::new();
        for item in CoreNamespace.load(&namespaces) {
            let id = item.node.as_node().node_id().clone();
            for reference in item.references {
                let ends = if reference.is_forward {
                    (id.clone(), reference.target_id)
                } else {
                    (reference.target_id, id.clone())
                };
                links.extend(reference.type_id.as_reference_type_id().map(|kind| (kind, ends)));
            }
            nodes.insert(item.node);
        }
        // The node set lists some references at both of their ends.
        let mut known = HashSet::new();
        for (kind, (source, target)) in links.iter().filter(|(kind, ends)| known.insert((*kind as u32, ends))) {
            nodes.link(source, *kind, target);
        }
        nodes
    }

    pub fn get(&self, id: &NodeId) -> Option<&StoredNode> {
        self.0.get(id)
    }

    pub fn insert(&mut self, node: impl Into<NodeType>) {
        let node = node.into();
        self.0.insert(node.as_node().node_id().clone(), StoredNode { node, references: Arc::default() });
    }

    pub fn link(&mut self, source: &NodeId, kind: ReferenceTypeId, target: &NodeId) {
        let mut add = |at, is_forward, other: &NodeId| {
            if let Some(node) = self.0.get_mut(at) {
                Arc::make_mut(&mut node.references).push(Reference { kind, is_forward, target: other.clone() });
            }
        };
        add(source, true, target);
        // A type does not list its instances, as Part 3 allows.
        if !matches!(kind, ReferenceTypeId::HasTypeDefinition | ReferenceTypeId::HasModellingRule) {
            add(target, false, source);
        }
    }

    /// Under Objects the node set has every optional feature of a server. Removes those that `is_served` disowns.
    pub fn prune(&mut self, is_served: impl Fn(&NodeId) -> bool) {
        let mut waiting = vec![(NodeId::from(ObjectId::ObjectsFolder), true)];
        while let Some((id, is_kept)) = waiting.pop() {
            let Some(stored) = self.0.get(&id) else { continue };
            // A method keeps its arguments, and the standard describes its own namespace truly.
            let keeps_all = stored.node.node_class() == NodeClass::Method || id == ObjectId::Server_Namespaces;
            if !(is_kept && keeps_all) {
                use ReferenceTypeId::{HasComponent, HasProperty, Organizes};
                let children = stored
                    .references
                    .iter()
                    .filter(|it| it.is_forward && matches!(it.kind, HasComponent | HasProperty | Organizes));
                waiting.extend(children.map(|child| (child.target.clone(), is_kept && is_served(&child.target))));
            }
            if !is_kept {
                self.0.remove(&id);
            }
        }
    }

    /// A type is a subtype of itself.
    pub fn is_subtype(&self, id: &NodeId, supertype: &NodeId) -> bool {
        std::iter::successors(Some(id), |id| self.get(id)?.target(ReferenceTypeId::HasSubtype, false))
            .any(|id| id == supertype)
    }

    pub fn attribute(&self, id: &NodeId, attribute: AttributeId) -> Result<Variant, StatusCode> {
        let node = self.get(id).ok_or(StatusCode::BadNodeIdUnknown)?.node.as_node();
        let found =
            node.get_attribute(TimestampsToReturn::Neither, attribute, &NumericRange::None, &DataEncoding::Binary);
        match (attribute, found) {
            (AttributeId::WriteMask | AttributeId::UserWriteMask, _) => Ok(0u32.into()),
            (AttributeId::AccessLevel | AttributeId::UserAccessLevel, Some(_)) => {
                Ok(AccessLevel::CURRENT_READ.bits().into())
            }
            (_, Some(found)) => Ok(found.value.unwrap_or_default()),
            (_, None) => Err(StatusCode::BadAttributeIdInvalid),
        }
    }
}
