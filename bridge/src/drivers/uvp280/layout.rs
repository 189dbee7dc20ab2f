//! The pipes in use, and each tag's folder and role.

use std::collections::{BTreeMap, BTreeSet};

use fieldbridge_codec::xmlio::{Pipe, Value};

use super::name::{Group, Name};
use super::reply::Reply;
use crate::model::{FolderPath, Medium, Role, Unit};

/// A reading in one of these units is a total, whatever its name.
const AMOUNTS: [&str; 11] = ["m³", "Nm³", "Sm³", "kg", "t", "MJ", "GJ", "Mcal", "Gcal", "kWh", "MWh"];

#[derive(Debug, Clone, Default, PartialEq)]
pub struct PipeLayout {
    pub pipes: BTreeSet<Pipe>,
    captions: BTreeMap<Pipe, String>,
    media: BTreeMap<Pipe, Medium>,
}

impl PipeLayout {
    pub fn update_from_charts(&mut self, charts: &Reply) {
        let captions = charts.rows().filter(|row| row.value == Value::Text).filter_map(|row| {
            let name = Name::parse(row.name);
            let Group::Chart(pipe) = name.group else { return None };
            name.is_caption().then(|| (pipe, row.text.to_owned()))
        });
        self.captions = captions.collect();
        let media = charts.rows().filter_map(|row| match Name::parse(row.name) {
            name @ Name { group: Group::Chart(pipe), .. } if name.is_carrier() => Some((pipe, medium(row.text))),
            _ => None,
        });
        self.media = media.collect();
    }

    pub fn role(&self, name: Name, unit: Option<&Unit>) -> Role {
        match name.group {
            Group::Readings(_) if name.is_fault() => Role::Diagnostic,
            Group::Readings(pipe) if name.is_total() || unit.is_some_and(|unit| AMOUNTS.contains(&unit.as_str())) => {
                Role::Total(self.media.get(&pipe).copied().unwrap_or(Medium::Other))
            }
            Group::Readings(_) | Group::Other => Role::Measurement,
            Group::Chart(_) | Group::Input(_) | Group::Common => Role::Setting,
            Group::Description => Role::Diagnostic,
        }
    }

    pub fn is_unused(&self, group: Group) -> bool {
        matches!(group, Group::Readings(pipe) | Group::Chart(pipe) if !self.pipes.contains(&pipe))
    }

    pub fn place(&self, group: Group) -> FolderPath {
        let top = FolderPath::default();
        match group {
            _ if self.is_unused(group) => top.join("unused", "Unused pipes"),
            Group::Readings(pipe) => self.folder_of(pipe),
            Group::Chart(pipe) => self.folder_of(pipe).join("settings", "Settings"),
            // Several pipes may share an input, so inputs have their own folder.
            Group::Input(input) => {
                top.join("inputs", "Logical inputs").join(&input.to_string(), &format!("Input {input}"))
            }
            Group::Description => top.join("description", "Description"),
            Group::Common => top.join("common", "Common settings"),
            Group::Other => top,
        }
    }

    pub fn archive_of(&self, pipe: Pipe) -> FolderPath {
        self.folder_of(pipe).join("archive", "Archive")
    }

    fn folder_of(&self, pipe: Pipe) -> FolderPath {
        let caption = self.captions.get(&pipe).map(|caption| format!(": {caption}")).unwrap_or_default();
        FolderPath::default().join(&format!("pipe{pipe}"), &format!("Pipe {pipe}{caption}"))
    }
}

/// Detects the medium from its text, because the manual does not list the codes.
fn medium(carrier: &str) -> Medium {
    let carrier = carrier.to_lowercase();
    let contains_any = |words: &[&str]| carrier.split(|c: char| !c.is_alphabetic()).any(|word| words.contains(&word));
    match (contains_any(&["газ"]), contains_any(&["вода", "конденсат"])) {
        (true, false) => Medium::Gas,
        (false, true) => Medium::Water,
        _ => Medium::Other,
    }
}
