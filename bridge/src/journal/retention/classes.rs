//! Whose a stored sample or event is, and how long it stays.

use std::collections::HashMap;
use std::time::Duration;

use rusqlite::{Connection, Result};

use crate::journal::Settings;
use crate::journal::catalog::{Series, text};
use crate::journal::run::milliseconds;
use crate::model::Globs;

/// What one device holds: either the data that `keep` protects, or the rest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Account {
    pub device: usize,
    pub is_kept: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Value,
    /// A value of a point whose history is an archive's records.
    Record,
    Event,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Class {
    pub account: Account,
    pub kind: Kind,
    /// In milliseconds.
    pub max_age: i64,
}

struct Block {
    /// By slot.
    classes: Vec<Option<Class>>,
    /// No series can have been added since it was read.
    is_current: bool,
}

pub struct Classes {
    max_age: Duration,
    keep: Vec<(Globs, Duration)>,
    devices: HashMap<String, usize>,
    blocks: HashMap<i64, Block>,
    /// How many series have been read in this round.
    pub loaded: usize,
}

impl Classes {
    pub fn new(settings: &Settings) -> Self {
        let keep = settings.keep.clone();
        Self { max_age: settings.max_age, keep, devices: HashMap::new(), blocks: HashMap::new(), loaded: 0 }
    }

    pub fn begin_round(&mut self) {
        self.loaded = 0;
        self.blocks.values_mut().for_each(|block| block.is_current = false);
    }

    pub fn forget(&mut self, block: i64) {
        self.blocks.remove(&block);
    }

    /// `name` is called only if there is a glob to match it with.
    pub fn of(&mut self, device: &str, kind: Kind, name: impl FnOnce() -> String) -> Class {
        let path = if self.keep.is_empty() { String::new() } else { format!("{device}/{}", name()) };
        let age = self.keep.iter().find(|(glob, _)| glob.matches(&path)).map(|&(_, age)| age);
        let next = self.devices.len();
        let device = self.devices.get(device).copied().unwrap_or_else(|| {
            self.devices.insert(device.into(), next);
            next
        });
        let account = Account { device, is_kept: age.is_some_and(|age| age >= self.max_age) };
        Class { account, kind, max_age: milliseconds(age.unwrap_or(self.max_age)) }
    }

    /// For samples whose series is missing.
    pub fn unknown(&self) -> Class {
        let account = Account { device: usize::MAX, is_kept: false };
        Class { account, kind: Kind::Value, max_age: milliseconds(self.max_age) }
    }

    /// The classes of a block's series, by slot.
    pub fn of_block(&mut self, db: &Connection, id: i64) -> Result<&[Option<Class>]> {
        if !self.blocks.get(&id).is_some_and(|block| block.is_current) {
            let mut classes = self.blocks.remove(&id).map(|block| block.classes).unwrap_or_default();
            let sql = "SELECT id, device, name, periodic FROM series WHERE id BETWEEN ? AND ? ORDER BY id";
            let mut select = db.prepare_cached(sql)?;
            let first_new = Series::of(id, 0).0.saturating_add(classes.len() as i64);
            let mut rows = select.query([first_new, Series::of(id, u8::MAX).0])?;
            while let Some(row) = rows.next()? {
                let kind = if row.get(3)? { Kind::Record } else { Kind::Value };
                let name = text(row, 2)?;
                classes.resize(Series(row.get(0)?).slot().into(), None);
                classes.push(Some(self.of(&text(row, 1)?, kind, || name.into_owned())));
                self.loaded += 1;
            }
            self.blocks.insert(id, Block { classes, is_current: true });
        }
        Ok(self.blocks.get(&id).map_or(&[], |block| &block.classes))
    }
}
