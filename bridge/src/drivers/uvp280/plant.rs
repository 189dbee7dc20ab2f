//! The pipes that are in use, and where each tag stands in the browse tree.

use std::collections::{BTreeMap, BTreeSet};

use fieldbridge_codec::xmlio::{Pipe, Value};

use super::name::{Group, Name};
use super::reply::Reply;
use crate::model::Place;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Plant {
    pub pipes: BTreeSet<Pipe>,
    captions: BTreeMap<Pipe, String>,
}

impl Plant {
    pub fn take_captions(&mut self, charts: &Reply) {
        let captions = charts.rows().filter(|row| row.value == Value::Text).filter_map(|row| {
            let name = Name::parse(row.name);
            let Group::Chart(pipe) = name.group else { return None };
            name.is_caption().then(|| (pipe, row.text.to_owned()))
        });
        self.captions = captions.collect();
    }

    pub fn is_unused(&self, group: Group) -> bool {
        matches!(group, Group::Readings(pipe) | Group::Chart(pipe) if !self.pipes.contains(&pipe))
    }

    pub fn place(&self, group: Group) -> Place {
        let top = Place::default();
        match group {
            _ if self.is_unused(group) => top.join("unused", "Unused pipes"),
            Group::Readings(pipe) => self.folder_of(pipe),
            Group::Chart(pipe) => self.folder_of(pipe).join("settings", "Settings"),
            // Several pipes may share an input, so it stands under none.
            Group::Input(input) => {
                top.join("inputs", "Logical inputs").join(&input.to_string(), &format!("Input {input}"))
            }
            Group::Description => top.join("description", "Description"),
            Group::Common => top.join("common", "Common settings"),
            Group::Other => top,
        }
    }

    pub fn archive_of(&self, pipe: Pipe) -> Place {
        self.folder_of(pipe).join("archive", "Archive")
    }

    fn folder_of(&self, pipe: Pipe) -> Place {
        let caption = self.captions.get(&pipe).map(|caption| format!(": {caption}")).unwrap_or_default();
        Place::default().join(&format!("pipe{pipe}"), &format!("Pipe {pipe}{caption}"))
    }
}
