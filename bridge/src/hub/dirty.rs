//! The points whose changes a feed has missed.

use std::collections::VecDeque;

use crate::model::PointId;

#[derive(Clone, Copy, Default)]
pub struct Dirty {
    pub changed: bool,
    pub described: bool,
}

/// What a feed has missed of one device.
#[derive(Default)]
pub struct DirtySet {
    /// All points are dirty. They are listed when the feed first reads the table.
    pub everything: bool,
    pub status: bool,
    flags: Vec<Option<Dirty>>,
    /// The dirty points, oldest first, so that busy ones cannot starve the others.
    pub waiting: VecDeque<PointId>,
}

impl DirtySet {
    pub fn everything() -> Self {
        Self { everything: true, status: true, ..Self::default() }
    }

    /// Gives the flags that the point had before.
    pub fn mark(&mut self, id: PointId, flags: Dirty) -> Dirty {
        if self.flags.len() <= id.index() {
            self.flags.resize(id.index() + 1, None);
        }
        let old = self.flags[id.index()].unwrap_or_else(|| {
            self.waiting.push_back(id);
            Dirty::default()
        });
        self.flags[id.index()] =
            Some(Dirty { changed: old.changed || flags.changed, described: old.described || flags.described });
        old
    }

    pub fn take(&mut self) -> Option<(PointId, Dirty)> {
        let id = self.waiting.pop_front()?;
        Some((id, self.flags.get_mut(id.index())?.take()?))
    }
}
