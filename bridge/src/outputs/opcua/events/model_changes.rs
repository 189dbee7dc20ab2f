//! Gathers the nodes that come and go into GeneralModelChangeEvents (Part 3, 9.32).

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use opcua::types::ModelChangeStructureVerbMask::{NodeAdded, NodeDeleted, ReferenceAdded, ReferenceDeleted};
use opcua::types::{ExtensionObject, ModelChangeStructureDataType, NodeId, ObjectTypeId};
use tokio::time::Instant;

use super::{Source, UaEvent};
use crate::hub::{Changes, Update};
use crate::model::Moment;
use crate::outputs::opcua::address_space::{Address, Part, variable_type};

/// A device lists its points in many batches, and they should make one event.
const DELAY: Duration = Duration::from_millis(500);
/// Beyond this, an event names only the devices.
const MAX_POINTS: usize = 500;
const TYPES: &[ObjectTypeId] = &[ObjectTypeId::GeneralModelChangeEventType, ObjectTypeId::BaseModelChangeEventType];

#[derive(Default)]
pub struct ModelChanges {
    /// For each device, by `PointId`: whether the point is in the tree.
    listed: HashMap<Arc<str>, Vec<bool>>,
    /// The verbs of each device.
    devices: BTreeMap<Arc<str>, u8>,
    points: Vec<ModelChangeStructureDataType>,
    due: Option<Instant>,
}

impl ModelChanges {
    /// With no listener, a change is only noted: a client that comes later sees the model as it is.
    pub fn apply(&mut self, update: &Update, has_listener: bool, now: Instant) {
        match update {
            Update::Added(device) => self.note(device.name(), NodeAdded as u8),
            Update::Changed(changes) => self.note_points(changes),
            Update::Removed(tombstone) if self.listed.contains_key(&tombstone.device) => {
                self.listed.remove(&tombstone.device);
                self.note(&tombstone.device, NodeDeleted as u8);
            }
            _ => {}
        }
        if !has_listener {
            self.devices.clear();
            self.points.clear();
        }
        self.due = self.due.or(Some(now + DELAY)).filter(|_| !self.devices.is_empty());
    }

    fn note(&mut self, device: &Arc<str>, verb: u8) {
        *self.devices.entry(device.clone()).or_default() |= verb;
    }

    fn note_points(&mut self, changes: &Changes) {
        let device = changes.device.name();
        let listed = self.listed.entry(device.clone()).or_default();
        let mut verbs = 0;
        for change in changes.points.iter().filter(|change| change.described) {
            listed.resize(listed.len().max(change.id.index() + 1), false);
            if std::mem::replace(&mut listed[change.id.index()], !change.removed) != change.removed {
                continue;
            }
            verbs |= if change.removed { ReferenceDeleted } else { ReferenceAdded } as u8;
            if self.points.len() <= MAX_POINTS {
                self.points.push(ModelChangeStructureDataType {
                    affected: Address { device, part: Part::Point(&change.point.name) }.id(),
                    affected_type: variable_type(&change.point).into(),
                    verb: if change.removed { NodeDeleted } else { NodeAdded } as u8,
                });
            }
        }
        if verbs != 0 {
            self.note(device, verbs);
        }
    }

    pub fn poll(&mut self, now: Moment) -> Option<UaEvent> {
        self.due.take_if(|due| *due <= now.instant)?;
        let of_device = |(device, verb): (Arc<str>, u8)| ModelChangeStructureDataType {
            affected: Address { device: &device, part: Part::Device }.id(),
            affected_type: NodeId::from(ObjectTypeId::BaseObjectType),
            verb,
        };
        let points = Some(std::mem::take(&mut self.points)).filter(|points| points.len() <= MAX_POINTS);
        let changes = std::mem::take(&mut self.devices).into_iter().map(of_device).chain(points.into_iter().flatten());
        let field = Some(("Changes", changes.map(ExtensionObject::from_message).collect::<Vec<_>>().into()));
        let source = Source::Server { name: "Server", types: TYPES, field };
        Some(UaEvent::of_server(source, 1, "Nodes were added or removed", now.wall))
    }
}
