//! The references of any node, made only when their turn comes, since a folder may have very many.

use std::sync::Arc;

use opcua::types::ReferenceTypeId::{GeneratesEvent, HasComponent, HasNotifier, HasTypeDefinition, Organizes};
use opcua::types::{BrowseDirection, NodeClass, NodeId, ObjectId, ReferenceDescription, ReferenceTypeId, StatusCode};

use super::node::{Kind, METHOD_PROPERTIES, Node, POINT_PROPERTIES};
use super::{Address, AddressSpace, Part, event_types, outline};
use crate::hub::Device;

#[derive(Clone)]
pub struct Reference {
    pub kind: ReferenceTypeId,
    pub is_forward: bool,
    pub target: NodeId,
}

fn forward(kind: ReferenceTypeId, target: NodeId) -> Reference {
    Reference { kind, is_forward: true, target }
}

fn inverse(kind: ReferenceTypeId, target: NodeId) -> Reference {
    Reference { kind, is_forward: false, target }
}

fn to_child(child: &Node) -> Reference {
    forward(child.relation(), child.id())
}

pub type References = Box<dyn Iterator<Item = Reference> + Send>;

/// Which references a request wants.
pub struct Selection {
    pub direction: BrowseDirection,
    /// Null for any.
    pub kind: NodeId,
    pub with_subtypes: bool,
}

impl AddressSpace {
    pub(super) fn selects(&self, selection: &Selection, kind: ReferenceTypeId, is_forward: bool) -> bool {
        let unwanted = if is_forward { BrowseDirection::Inverse } else { BrowseDirection::Forward };
        let Selection { direction, kind: wanted, with_subtypes } = selection;
        let is_subtype = || *with_subtypes && self.stored.read().is_subtype(&kind.into(), wanted);
        *direction != unwanted && (wanted.is_null() || *wanted == kind || is_subtype())
    }

    /// At least the selected references. With a `name`, those to other names may be left out, which is much quicker.
    pub(super) fn references(
        &self,
        id: &NodeId,
        selection: &Selection,
        name: Option<&str>,
    ) -> Result<References, StatusCode> {
        let Some(node) = self.find(id).map_err(|_| StatusCode::BadNodeIdUnknown)? else {
            let stored = self.stored.read().get(id).map(|node| node.references.clone()).unwrap_or_default();
            let own = (0..stored.len()).map(move |index| stored[index].clone());
            return Ok(Box::new(own.chain(self.to_devices(id, name))));
        };
        let mut few = Vec::from_iter((!node.is_removed()).then(|| inverse(node.relation(), node.parent())));
        few.extend(node.type_definition().map(|id| forward(HasTypeDefinition, id)));
        if node.is_notifier() {
            few.push(inverse(HasNotifier, ObjectId::Server.into()));
            few.extend(node.device.profile().events.iter().map(|it| forward(GeneratesEvent, event_types::id(it.name))));
        }
        few.extend(self.members(&node).iter().map(to_child));
        let wants_contents = [Organizes, HasComponent].into_iter().any(|kind| self.selects(selection, kind, true));
        let contents = match (folder_path(&node).filter(|_| wants_contents), name) {
            (Some(path), None) => Some(self.contents(node.device.clone(), path.to_owned())),
            (Some(path), Some(name)) => {
                let folder = outline::join(path, name);
                let named =
                    [Part::Folder(&folder), Part::Point(name)].map(|part| self.nodes.find_in(&node.device, part));
                let children = named.into_iter().flatten().filter(|child| !child.is_removed() && child.parent() == *id);
                few.extend(children.map(|child| to_child(&child)));
                None
            }
            (None, _) => None,
        };
        Ok(Box::new(few.into_iter().chain(contents.into_iter().flatten())))
    }

    /// Two of the standard's nodes lead to devices.
    fn to_devices(&self, from: &NodeId, name: Option<&str>) -> impl Iterator<Item = Reference> + use<> {
        let is_server = *from == ObjectId::Server;
        let devices = match name {
            _ if !is_server && *from != ObjectId::ObjectsFolder => Vec::new(),
            Some(name) => Vec::from_iter(self.hub().device(name)),
            None => self.hub().devices(),
        };
        let nodes = devices.into_iter().map(|device| Node { device, kind: Kind::Device });
        let kind = if is_server { HasNotifier } else { Organizes };
        nodes.filter(move |node| !is_server || node.is_notifier()).map(move |node| forward(kind, node.id()))
    }

    /// The few children that a node has by its kind.
    fn members(&self, node: &Node) -> Vec<Node> {
        let parts: Vec<Part> = match &node.kind {
            Kind::Device => {
                let methods = node.device.profile().methods.iter().map(|method| Part::Method(method.name));
                [Part::Online].into_iter().chain(methods).collect()
            }
            Kind::Point(entry) => POINT_PROPERTIES.map(|name| Part::PointProperty(&entry.point.name, name)).into(),
            Kind::Method(method) => METHOD_PROPERTIES.map(|name| Part::MethodProperty(method.name, name)).into(),
            _ => Vec::new(),
        };
        parts.into_iter().filter_map(|part| self.nodes.find_in(&node.device, part).ok()).collect()
    }

    /// The folders and points in a folder.
    fn contents(&self, device: Arc<Device>, path: String) -> impl Iterator<Item = Reference> + use<> {
        let outline = self.nodes.outline(&device);
        let count = outline.branch(&path).map_or(0, |branch| branch.folders.len() + branch.points.len());
        (0..count).filter_map(move |index| {
            let branch = outline.branch(&path)?;
            let id = |part| Address { device: device.name(), part }.id();
            let Some(index) = index.checked_sub(branch.folders.len()) else {
                return Some(forward(Organizes, id(Part::Folder(branch.folders.get(index)?))));
            };
            let name = device.table().get(*branch.points.get(index)?)?.point.name.clone();
            Some(forward(HasComponent, id(Part::Point(&name))))
        })
    }

    /// `None` if the target does not exist.
    pub(super) fn describe(&self, Reference { kind, is_forward, target }: Reference) -> Option<ReferenceDescription> {
        let (browse_name, display_name, node_class, type_definition) = match self.find(&target).ok()? {
            Some(node) => (node.browse_name(), node.display_name(), node.class(), node.type_definition()),
            None => {
                let nodes = self.stored.read();
                let stored = nodes.get(&target)?;
                let node = stored.node.as_node();
                let is_instance = matches!(node.node_class(), NodeClass::Object | NodeClass::Variable);
                let type_definition = stored.target(HasTypeDefinition, true).filter(|_| is_instance).cloned();
                (node.browse_name().clone(), node.display_name().clone(), node.node_class(), type_definition)
            }
        };
        Some(ReferenceDescription {
            reference_type_id: kind.into(),
            is_forward,
            node_id: target.into(),
            browse_name,
            display_name,
            node_class,
            type_definition: type_definition.unwrap_or_default().into(),
        })
    }
}

fn folder_path(node: &Node) -> Option<&str> {
    match &node.kind {
        Kind::Device => Some(""),
        Kind::Folder { path, .. } => Some(path),
        _ => None,
    }
}
