//! The spelling of NodeIds. Clients store them, so it never changes.
//!
//! No name holds a `#`, and a device's holds no `/`, so each text has one meaning.

use std::fmt;

use opcua::types::{Identifier, NodeId};

pub const NAMESPACE_URI: &str = "urn:fieldbridge:points";
/// After the standard's namespace and the server's own.
pub const NAMESPACE: u16 = 2;
pub const ONLINE: &str = "online";

/// What a NodeId names, whether or not it exists.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Address<'a> {
    pub device: &'a str,
    pub part: Part<'a>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part<'a> {
    Device,
    Online,
    /// The keys that lead to the folder, each after a `/`.
    Folder(&'a str),
    Point(&'a str),
    PointProperty(&'a str, &'a str),
    Method(&'a str),
    MethodProperty(&'a str, &'a str),
}

impl<'a> Address<'a> {
    pub fn parse(id: &'a NodeId) -> Option<Self> {
        let (NAMESPACE, Identifier::String(text)) = (id.namespace, &id.identifier) else { return None };
        let text: &str = text.as_ref();
        let Some((device, rest)) = text.split_once(['/', '#']) else {
            return Some(Self { device: text, part: Part::Device });
        };
        let is_of_point = text.as_bytes().get(device.len()) == Some(&b'/');
        let part = match (is_of_point, rest.split_once('#')) {
            (true, None) => Part::Point(rest),
            (true, Some((point, property))) => Part::PointProperty(point, property),
            (false, _) if rest == ONLINE => Part::Online,
            (false, _) if rest.starts_with('/') => Part::Folder(rest),
            (false, None) => Part::Method(rest),
            (false, Some((method, property))) => Part::MethodProperty(method, property),
        };
        Some(Self { device, part })
    }

    /// The point that this is, or is a property of.
    pub fn point(self) -> Option<&'a str> {
        match self.part {
            Part::Point(point) | Part::PointProperty(point, _) => Some(point),
            _ => None,
        }
    }

    pub fn id(self) -> NodeId {
        NodeId::new(NAMESPACE, self.to_string())
    }
}

impl fmt::Display for Address<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.device)?;
        match self.part {
            Part::Device => Ok(()),
            Part::Online => write!(f, "#{ONLINE}"),
            Part::Point(point) => write!(f, "/{point}"),
            Part::PointProperty(point, property) => write!(f, "/{point}#{property}"),
            Part::Folder(name) | Part::Method(name) => write!(f, "#{name}"),
            Part::MethodProperty(method, property) => write!(f, "#{method}#{property}"),
        }
    }
}
