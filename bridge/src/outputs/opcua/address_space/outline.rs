//! A device's folders and what each holds, so that browsing one does not scan all the points.

use std::collections::HashMap;

use crate::hub::Table;
use crate::model::{FolderPath, PointId};

/// The folders by path. The device itself has the empty path.
pub struct Outline {
    /// The revision of the table that it was made from.
    pub revision: u64,
    branches: HashMap<String, Branch>,
}

#[derive(Default)]
pub struct Branch {
    pub title: Box<str>,
    /// The paths of the folders in it.
    pub folders: Vec<String>,
    pub points: Vec<PointId>,
}

impl Outline {
    pub fn of(table: &Table) -> Self {
        let mut branches = HashMap::from([(String::new(), Branch::default())]);
        let (mut place, mut path) = (&FolderPath::default(), String::new());
        for (id, entry) in table.ids().zip(table.entries()).filter(|(_, entry)| !entry.removed) {
            if entry.point.place != *place {
                place = &entry.point.place;
                path = add_folders(&mut branches, place);
            }
            if let Some(branch) = branches.get_mut(&path) {
                branch.points.push(id);
            }
        }
        Self { revision: table.revision(), branches }
    }

    pub fn branch(&self, path: &str) -> Option<&Branch> {
        self.branches.get(path)
    }
}

/// Adds the missing folders on the way to `place`, and gives its path.
fn add_folders(branches: &mut HashMap<String, Branch>, place: &FolderPath) -> String {
    place.folders().iter().fold(String::new(), |parent, folder| {
        let path = join(&parent, &folder.key);
        if !branches.contains_key(&path) {
            branches.insert(path.clone(), Branch { title: folder.title.clone(), ..Branch::default() });
            branches.entry(parent).or_default().folders.push(path.clone());
        }
        path
    })
}

pub fn path_of(place: &FolderPath) -> String {
    place.folders().iter().fold(String::new(), |parent, folder| join(&parent, &folder.key))
}

pub fn join(parent: &str, key: &str) -> String {
    format!("{parent}/{key}")
}

/// A folder's parent and its own key.
pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or_default()
}
