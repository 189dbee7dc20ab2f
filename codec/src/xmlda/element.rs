//! One small part of a reply as a tree, such as an item with its value and quality.

use crate::scan::{position, xml::Event};

/// Bounds the memory of one tree. An array that is longer has no value.
const MAX_ELEMENTS: usize = 65_536;

/// The attributes that are read. The two with a colon stand for those of XML Schema, under any prefix.
const ATTRIBUTES: &[&str] = &[
    ":type",
    ":nil",
    "ClientItemHandle",
    "ContinuationPoint",
    "HasChildren",
    "ID",
    "IsItem",
    "ItemName",
    "ItemPath",
    "MoreElements",
    "Name",
    "ProductVersion",
    "QualityField",
    "ReplyTime",
    "ResultID",
    "ServerState",
    "ServerSubHandle",
    "Timestamp",
];

#[derive(Debug, Default)]
pub(super) struct Element {
    pub name: String,
    pub text: String,
    pub children: Vec<Element>,
    /// Some children were left out.
    pub is_cut: bool,
    attributes: Vec<(usize, String)>,
}

impl Element {
    pub fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    pub fn set(&mut self, name: &str, value: &str) {
        let name = name.find(':').filter(|_| !name.starts_with("xmlns:")).and_then(|at| name.get(at..)).unwrap_or(name);
        if let Some(known) = position(ATTRIBUTES, name) {
            self.attributes.push((known, value.to_owned()));
        }
    }

    /// An attribute, as it is written. An empty one counts as absent.
    pub fn get(&self, name: &str) -> Option<&str> {
        let found = self.attributes.iter().find(|(known, _)| ATTRIBUTES.get(*known) == Some(&name));
        found.map(|(_, value)| value.as_str()).filter(|value| !value.is_empty())
    }

    /// An attribute that is a name or an enumeration's word.
    pub fn word(&self, name: &str) -> Option<&str> {
        self.get(name).map(local)
    }

    pub fn flag(&self, name: &str) -> bool {
        self.get(name).and_then(boolean) == Some(true)
    }

    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.is(name))
    }

    pub fn child_text(&self, name: &str) -> Option<&str> {
        self.child(name).map(|child| child.text.trim()).filter(|text| !text.is_empty())
    }
}

/// A qualified name without its prefix.
pub(super) fn local(name: &str) -> &str {
    name.rsplit(':').next().unwrap_or(name).trim()
}

pub(super) fn boolean(text: &str) -> Option<bool> {
    crate::scan::lookup(&[("true", true), ("1", true), ("false", false), ("0", false)], text.trim())
}

/// Gathers one element with all that is in it.
#[derive(Debug, Default)]
pub(super) struct Builder {
    open: Vec<Element>,
    count: usize,
}

impl Builder {
    pub fn is_busy(&self) -> bool {
        !self.open.is_empty()
    }

    /// Gives the outermost element at its end.
    pub fn take(&mut self, event: Event<'_>) -> Option<Element> {
        match event {
            Event::Start(name) => self.open.push(Element::named(name)),
            Event::Attribute { name, value } => self.open.last_mut()?.set(name, value),
            Event::Content => {}
            Event::Text(text) => self.open.last_mut()?.text.push_str(text),
            Event::End => {
                let element = self.open.pop()?;
                let Some(parent) = self.open.last_mut() else {
                    self.count = 0;
                    return Some(element);
                };
                self.count += 1;
                parent.is_cut |= self.count > MAX_ELEMENTS;
                if self.count <= MAX_ELEMENTS {
                    parent.children.push(element);
                }
            }
        }
        None
    }
}
