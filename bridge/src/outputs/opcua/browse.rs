//! The Browse and TranslateBrowsePathsToNodeIds services.

use std::iter::Peekable;
use std::sync::Arc;

use opcua::nodes::TypeTree;
use opcua::server::node_manager::{AddReferenceResult, BrowseNode, BrowsePathItem};
use opcua::types::ReferenceTypeId::{GeneratesEvent, HasNotifier, HasTypeDefinition};
use opcua::types::{
    BrowseDirection, ExpandedNodeId, NodeClass, NodeId, ObjectId, ObjectTypeId, QualifiedName, ReferenceDescription,
    ReferenceTypeId, RelativePathElement, StatusCode,
};

use super::address::{NAMESPACE, Part};
use super::node::{Kind, METHOD_PROPERTIES, Node, Nodes, POINT_PROPERTIES};
use super::{event_types, outline};
use crate::hub::Device;

type References = Box<dyn Iterator<Item = ReferenceDescription> + Send + Sync>;

/// What is left of a browse. Its references are made only when their turn comes.
struct Remainder(Peekable<References>);

pub fn browse(nodes: &Nodes, types: &dyn TypeTree, request: &mut BrowseNode) {
    let id = request.node_id();
    if id.namespace != NAMESPACE && *id != ObjectId::ObjectsFolder && *id != ObjectId::Server {
        return;
    }
    let mut remainder = match request.take_continuation_point().map_or_else(|| begin(nodes, types, request), Ok) {
        Ok(remainder) => remainder,
        Err(status) => return request.set_status(status),
    };
    request.set_status(StatusCode::Good);
    while let Some(reference) = remainder.0.peek() {
        if let AddReferenceResult::Full(_) = request.add(types, reference.clone()) {
            return request.set_next_continuation_point(remainder);
        }
        remainder.0.next();
    }
}

fn begin(nodes: &Nodes, types: &dyn TypeTree, request: &BrowseNode) -> Result<Box<Remainder>, StatusCode> {
    let wanted_type = request.reference_type_id();
    if !wanted_type.is_null() && types.get(wanted_type) != Some(NodeClass::ReferenceType) {
        return Err(StatusCode::BadReferenceTypeIdInvalid);
    }
    if request.browse_direction() == BrowseDirection::Invalid {
        return Err(StatusCode::BadBrowseDirectionInvalid);
    }
    let mut references = Vec::new();
    let mut below = None;
    if request.node_id().namespace != NAMESPACE {
        let devices = nodes.hub.devices().into_iter().filter(|_| request.allows_forward());
        references.extend(devices.filter_map(|device| to_device(request.node_id(), device)));
    } else {
        let node = nodes.find(request.node_id()).map_err(|_| StatusCode::BadNodeIdUnknown)?;
        if request.allows_inverse() {
            references.extend(to_parent(nodes, &node).into_iter().chain(to_server(&node)));
        }
        if request.allows_forward() {
            references.extend(to_type(&node).into_iter().chain(to_event_types(&node)));
            references.extend(members(nodes, &node).iter().map(from_parent));
            below = folder_path(&node).map(|path| contents(nodes, node.device.clone(), path.to_owned()));
        }
    }
    let references: References = Box::new(references.into_iter().chain(below.into_iter().flatten()));
    Ok(Box::new(Remainder(references.peekable())))
}

/// The few children that a node has by its kind.
fn members(nodes: &Nodes, node: &Node) -> Vec<Node> {
    let parts: Vec<Part> = match &node.kind {
        Kind::Device => {
            let methods = node.device.profile().methods.iter().map(|method| Part::Method(method.name));
            [Part::Online].into_iter().chain(methods).collect()
        }
        Kind::Point(entry) => POINT_PROPERTIES.map(|name| Part::PointProperty(&entry.point.name, name)).into(),
        Kind::Method(method) => METHOD_PROPERTIES.map(|name| Part::MethodProperty(method.name, name)).into(),
        _ => Vec::new(),
    };
    parts.into_iter().filter_map(|part| nodes.find_in(&node.device, part).ok()).collect()
}

fn folder_path(node: &Node) -> Option<&str> {
    match &node.kind {
        Kind::Device => Some(""),
        Kind::Folder { path, .. } => Some(path),
        _ => None,
    }
}

/// The folders and points in a folder, which may be very many.
fn contents(nodes: &Nodes, device: Arc<Device>, path: String) -> References {
    let outline = nodes.outline(&device);
    let count = outline.branch(&path).map_or(0, |branch| branch.folders.len() + branch.points.len());
    Box::new((0..count).filter_map(move |index| {
        let branch = outline.branch(&path)?;
        let kind = match branch.folders.get(index) {
            Some(path) => Kind::Folder { path: path.clone(), title: outline.branch(path)?.title.clone() },
            None => Kind::Point(device.table().get(*branch.points.get(index - branch.folders.len())?)?.clone()),
        };
        Some(from_parent(&Node { device: device.clone(), kind }))
    }))
}

fn from_parent(node: &Node) -> ReferenceDescription {
    ReferenceDescription {
        reference_type_id: node.relation().into(),
        is_forward: true,
        node_id: node.id().into(),
        browse_name: node.browse_name(),
        display_name: node.display_name(),
        node_class: node.class(),
        type_definition: node.type_definition().map_or_else(ExpandedNodeId::null, |(id, _)| id.into()),
    }
}

fn to_parent(nodes: &Nodes, node: &Node) -> Option<ReferenceDescription> {
    let parent = match node.kind {
        Kind::Device => ReferenceDescription {
            type_definition: ExpandedNodeId::new(ObjectTypeId::FolderType),
            ..to_standard_node(node.relation(), node.parent(), "Objects", NodeClass::Object)
        },
        _ if node.is_removed() => return None,
        _ => from_parent(&nodes.find(&node.parent()).ok()?),
    };
    Some(ReferenceDescription { reference_type_id: node.relation().into(), is_forward: false, ..parent })
}

/// From the two standard nodes that lead to devices.
fn to_device(from: &NodeId, device: Arc<Device>) -> Option<ReferenceDescription> {
    let node = Node { device, kind: Kind::Device };
    if *from == ObjectId::Server && node.is_notifier() {
        return Some(ReferenceDescription { reference_type_id: HasNotifier.into(), ..from_parent(&node) });
    }
    (*from == ObjectId::ObjectsFolder).then(|| from_parent(&node))
}

fn to_server(node: &Node) -> Option<ReferenceDescription> {
    node.is_notifier().then(|| ReferenceDescription {
        is_forward: false,
        type_definition: ExpandedNodeId::new(ObjectTypeId::ServerType),
        ..to_standard_node(HasNotifier, ObjectId::Server.into(), "Server", NodeClass::Object)
    })
}

fn to_event_types(node: &Node) -> impl Iterator<Item = ReferenceDescription> {
    node.device.profile().events.iter().filter(|_| node.is_notifier()).map(|declared| ReferenceDescription {
        browse_name: QualifiedName::new(event_types::NAMESPACE, declared.name),
        ..to_standard_node(GeneratesEvent, event_types::id(declared.name), declared.name, NodeClass::ObjectType)
    })
}

fn to_type(node: &Node) -> Option<ReferenceDescription> {
    let (id, name) = node.type_definition()?;
    let class = if node.class() == NodeClass::Object { NodeClass::ObjectType } else { NodeClass::VariableType };
    Some(to_standard_node(HasTypeDefinition, id, name, class))
}

fn to_standard_node(relation: ReferenceTypeId, id: NodeId, name: &str, node_class: NodeClass) -> ReferenceDescription {
    ReferenceDescription {
        reference_type_id: relation.into(),
        is_forward: true,
        node_id: id.into(),
        browse_name: QualifiedName::new(0, name),
        display_name: name.into(),
        node_class,
        ..ReferenceDescription::default()
    }
}

/// Follows a path as far as it stays among our nodes. From any other, the library takes it further.
pub fn translate(nodes: &Nodes, types: &dyn TypeTree, item: &mut BrowsePathItem) {
    let path = item.path();
    let mut reached = vec![item.node_id().clone()];
    for (depth, element) in (1..).zip(path) {
        let wanted_type = &element.reference_type_id;
        let matches = |reference: &ReferenceDescription| {
            let found_type = &reference.reference_type_id;
            reference.browse_name == element.target_name
                && (wanted_type.is_null()
                    || wanted_type == found_type
                    || (element.include_subtypes && types.is_subtype_of(found_type, wanted_type)))
        };
        let references = reached.iter().flat_map(|id| candidates(nodes, id, element));
        reached = references.filter(matches).map(|reference| reference.node_id.node_id).collect();
        reached.dedup();
        for id in reached.iter().filter(|id| depth == path.len() || id.namespace != NAMESPACE) {
            item.add_element(id.clone(), depth, None);
        }
    }
}

/// The references from a node that might be the path's next step, found without going through its contents.
fn candidates(nodes: &Nodes, from: &NodeId, step: &RelativePathElement) -> Vec<ReferenceDescription> {
    let name: &str = step.target_name.name.as_ref();
    if from.namespace != NAMESPACE && !step.is_inverse {
        return Vec::from_iter(nodes.hub.device(name).and_then(|device| to_device(from, device)));
    }
    let Ok(node) = nodes.find(from) else { return Vec::new() };
    if step.is_inverse {
        return to_parent(nodes, &node).into_iter().chain(to_server(&node)).collect();
    }
    let mut children = members(nodes, &node);
    if let Some(path) = folder_path(&node) {
        let folder = outline::join(path, name);
        let named = [Part::Folder(&folder), Part::Point(name)].map(|part| nodes.find_in(&node.device, part));
        children.extend(named.into_iter().flatten().filter(|child| !child.is_removed() && child.parent() == *from));
    }
    children.iter().map(from_parent).chain(to_type(&node)).chain(to_event_types(&node)).collect()
}
