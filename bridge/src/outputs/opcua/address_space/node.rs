//! The nodes of our namespace, made from the hub when they are asked for.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use opcua::types::{
    EUInformation, LocalizedText, NodeClass, NodeId, ObjectId, ObjectTypeId, QualifiedName, Range, ReferenceTypeId,
    StatusCode, VariableTypeId,
};
use parking_lot::Mutex;

use super::address::{Address, NAMESPACE, ONLINE, Part};
use super::outline::{self, Outline};
use super::units;
use crate::hub::{Device, Entry, Hub, Status};
use crate::model::{Limits, Method, Point};

const UNITS: &str = "EngineeringUnits";
const RANGE: &str = "EURange";
const INPUTS: &str = "InputArguments";
const OUTPUTS: &str = "OutputArguments";
pub const FLAGS: &str = "flags";
pub const POINT_PROPERTIES: [&str; 3] = [UNITS, RANGE, FLAGS];
pub const METHOD_PROPERTIES: [&str; 2] = [INPUTS, OUTPUTS];

pub struct Nodes {
    pub hub: Arc<Hub>,
    /// Of the devices that have been browsed.
    outlines: Mutex<HashMap<Arc<str>, Outlined>>,
}

/// An outline and its device, since a later device may have the same name.
type Outlined = (Weak<Device>, Arc<Outline>);

pub struct Node {
    pub device: Arc<Device>,
    pub kind: Kind,
}

pub enum Kind {
    Device,
    Online,
    Folder { path: String, title: Box<str> },
    Point(Entry),
    Units(Arc<Point>, EUInformation),
    Range(Arc<Point>, Range),
    Flags(Entry),
    Method(&'static Method),
    Inputs(&'static Method),
    Outputs(&'static Method),
}

/// Why there is no node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Absence {
    Unknown,
    /// The device has not listed its points yet, and this may be one.
    Undiscovered {
        is_offline: bool,
    },
}

impl From<Absence> for StatusCode {
    fn from(absence: Absence) -> Self {
        match absence {
            Absence::Unknown => Self::BadNodeIdUnknown,
            Absence::Undiscovered { is_offline: true } => Self::BadNoCommunication,
            Absence::Undiscovered { is_offline: false } => Self::BadWaitingForInitialData,
        }
    }
}

impl Nodes {
    pub fn new(hub: Arc<Hub>) -> Self {
        Self { hub, outlines: Mutex::default() }
    }

    pub fn find(&self, id: &NodeId) -> Result<Node, Absence> {
        let address = Address::parse(id).ok_or(Absence::Unknown)?;
        self.find_in(&self.hub.device(address.device).ok_or(Absence::Unknown)?, address.part)
    }

    pub fn find_in(&self, device: &Arc<Device>, part: Part) -> Result<Node, Absence> {
        let method = |name| device.profile().methods.iter().find(|method| method.name == name);
        let kind = match part {
            Part::Device => Some(Kind::Device),
            Part::Online => Some(Kind::Online),
            Part::Folder(path) => (self.outline(device).branch(path))
                .map(|branch| Kind::Folder { path: path.to_owned(), title: branch.title.clone() }),
            Part::Point(name) => Some(Kind::Point(entry(device, name)?)),
            Part::PointProperty(name, UNITS) => {
                let point = entry(device, name)?.point;
                point.unit.as_ref().map(units::describe).map(|units| Kind::Units(point, units))
            }
            Part::PointProperty(name, RANGE) => {
                let point = entry(device, name)?.point;
                range(&point).map(|range| Kind::Range(point, range))
            }
            Part::PointProperty(name, FLAGS) => match entry(device, name)? {
                // The journal does not keep whether a point has flags.
                entry if entry.restored && !entry.point.has_flags && !entry.removed => {
                    return Err(undiscovered(&device.status()));
                }
                entry => entry.point.has_flags.then_some(Kind::Flags(entry)),
            },
            Part::Method(name) => method(name).map(Kind::Method),
            Part::MethodProperty(name, INPUTS) => method(name).filter(|m| !m.arguments.is_empty()).map(Kind::Inputs),
            Part::MethodProperty(name, OUTPUTS) => method(name).filter(|m| !m.results.is_empty()).map(Kind::Outputs),
            Part::PointProperty(..) | Part::MethodProperty(..) => None,
        };
        Ok(Node { device: device.clone(), kind: kind.ok_or(Absence::Unknown)? })
    }

    pub fn outline(&self, device: &Arc<Device>) -> Arc<Outline> {
        let mut outlines = self.outlines.lock();
        let table = device.table();
        if let Some((of, outline)) = outlines.get(device.name())
            && of.as_ptr() == Arc::as_ptr(device)
            && outline.revision == table.revision()
        {
            return outline.clone();
        }
        let outline = Arc::new(Outline::of(&table));
        outlines.retain(|_, (of, _)| of.strong_count() > 0);
        outlines.insert(device.name().clone(), (Arc::downgrade(device), outline.clone()));
        outline
    }
}

fn entry(device: &Device, name: &str) -> Result<Entry, Absence> {
    let table = device.table();
    if let Some((_, entry)) = table.find(name) {
        return Ok(entry.clone());
    }
    let is_discovered = *table.status() != Status::Starting && !table.entries().is_empty();
    if is_discovered || name.is_empty() || !device.rules().wants(name) {
        return Err(Absence::Unknown);
    }
    Err(undiscovered(table.status()))
}

fn undiscovered(status: &Status) -> Absence {
    Absence::Undiscovered { is_offline: matches!(status, Status::Offline(_)) }
}

pub fn range(point: &Point) -> Option<Range> {
    match point.write?.limits {
        Limits::Range { min, max } => Some(Range { low: min, high: max }),
        _ => None,
    }
}

pub fn variable_type(point: &Point) -> VariableTypeId {
    match (range(point), &point.unit) {
        (Some(_), _) => VariableTypeId::AnalogItemType,
        (None, Some(_)) => VariableTypeId::AnalogUnitType,
        (None, None) => VariableTypeId::BaseDataVariableType,
    }
}

impl Node {
    pub fn id(&self) -> NodeId {
        self.id_of(match &self.kind {
            Kind::Device => Part::Device,
            Kind::Online => Part::Online,
            Kind::Folder { path, .. } => Part::Folder(path),
            Kind::Point(entry) => Part::Point(&entry.point.name),
            Kind::Units(point, _) => Part::PointProperty(&point.name, UNITS),
            Kind::Range(point, _) => Part::PointProperty(&point.name, RANGE),
            Kind::Flags(entry) => Part::PointProperty(&entry.point.name, FLAGS),
            Kind::Method(method) => Part::Method(method.name),
            Kind::Inputs(method) => Part::MethodProperty(method.name, INPUTS),
            Kind::Outputs(method) => Part::MethodProperty(method.name, OUTPUTS),
        })
    }

    fn id_of(&self, part: Part) -> NodeId {
        Address { device: self.device.name(), part }.id()
    }

    pub fn parent(&self) -> NodeId {
        let folder = |path: &str| self.id_of(if path.is_empty() { Part::Device } else { Part::Folder(path) });
        match &self.kind {
            Kind::Device => ObjectId::ObjectsFolder.into(),
            Kind::Online | Kind::Method(_) => self.id_of(Part::Device),
            Kind::Folder { path, .. } => folder(outline::split(path).0),
            Kind::Point(entry) => folder(&outline::path_of(&entry.point.place)),
            Kind::Units(point, _) | Kind::Range(point, _) | Kind::Flags(Entry { point, .. }) => {
                self.id_of(Part::Point(&point.name))
            }
            Kind::Inputs(method) | Kind::Outputs(method) => self.id_of(Part::Method(method.name)),
        }
    }

    /// The type of the reference from its parent.
    pub fn relation(&self) -> ReferenceTypeId {
        match self.kind {
            Kind::Device | Kind::Folder { .. } => ReferenceTypeId::Organizes,
            Kind::Online | Kind::Point(_) | Kind::Method(_) => ReferenceTypeId::HasComponent,
            Kind::Units(..) | Kind::Range(..) | Kind::Flags(_) | Kind::Inputs(_) | Kind::Outputs(_) => {
                ReferenceTypeId::HasProperty
            }
        }
    }

    pub fn class(&self) -> NodeClass {
        match self.kind {
            Kind::Device | Kind::Folder { .. } => NodeClass::Object,
            Kind::Method(_) => NodeClass::Method,
            _ => NodeClass::Variable,
        }
    }

    pub fn browse_name(&self) -> QualifiedName {
        let (namespace, name): (u16, &str) = match &self.kind {
            Kind::Device => (NAMESPACE, self.device.name()),
            Kind::Online => (NAMESPACE, ONLINE),
            Kind::Folder { path, .. } => (NAMESPACE, outline::split(path).1),
            Kind::Point(entry) => (NAMESPACE, &entry.point.name),
            Kind::Method(method) => (NAMESPACE, method.name),
            Kind::Flags(_) => (NAMESPACE, FLAGS),
            Kind::Units(..) => (0, UNITS),
            Kind::Range(..) => (0, RANGE),
            Kind::Inputs(_) => (0, INPUTS),
            Kind::Outputs(_) => (0, OUTPUTS),
        };
        QualifiedName::new(namespace, name)
    }

    pub fn display_name(&self) -> LocalizedText {
        match &self.kind {
            Kind::Folder { title, .. } => LocalizedText::from(&**title),
            _ => LocalizedText::from(self.browse_name().name.as_ref()),
        }
    }

    pub fn description(&self) -> &str {
        match &self.kind {
            Kind::Device => self.device.profile().model,
            Kind::Online => "Whether the device answers",
            Kind::Point(entry) => &entry.point.label,
            Kind::Flags(_) => "The letters that the device puts beside the value",
            Kind::Method(method) => method.label,
            _ => "",
        }
    }

    pub fn type_definition(&self) -> Option<NodeId> {
        Some(match &self.kind {
            Kind::Method(_) => return None,
            Kind::Device => ObjectTypeId::BaseObjectType.into(),
            Kind::Folder { .. } => ObjectTypeId::FolderType.into(),
            Kind::Point(entry) => variable_type(&entry.point).into(),
            Kind::Online => VariableTypeId::BaseDataVariableType.into(),
            Kind::Units(..) | Kind::Range(..) | Kind::Flags(_) | Kind::Inputs(_) | Kind::Outputs(_) => {
                VariableTypeId::PropertyType.into()
            }
        })
    }

    /// Whether its events can be subscribed to.
    pub fn is_notifier(&self) -> bool {
        matches!(self.kind, Kind::Device) && !self.device.profile().events.is_empty()
    }

    /// A point that the device no longer has can still be read, but is not in the tree.
    pub fn is_removed(&self) -> bool {
        matches!(&self.kind, Kind::Point(entry) if entry.removed)
    }
}
