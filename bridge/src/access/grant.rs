//! The rights that a login gives, until a reload changes the user.

use std::collections::HashMap;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::Settings;
use crate::model::{Identity, Permission};

/// Valid until it is revoked. Its user never changes, and its permission never rises.
#[derive(Debug, Clone)]
pub struct Grant {
    identity: Identity,
    generation: Generation,
}

impl Grant {
    pub fn nobody() -> Self {
        Self { identity: Identity { user: None, level: Permission::None }, generation: Generation::default() }
    }

    pub fn identity(&self) -> Identity {
        Identity { level: self.level(), ..self.identity.clone() }
    }

    pub fn level(&self) -> Permission {
        if self.generation.end.is_cancelled() { Permission::None } else { self.identity.level }
    }

    /// Tells this grant from the same user's earlier and later ones.
    pub fn issue(&self) -> u64 {
        self.generation.issue
    }

    pub fn revoked(&self) -> impl Future<Output = ()> + use<> {
        self.generation.end.clone().cancelled_owned()
    }
}

/// One version of a user's settings.
#[derive(Debug, Clone, Default)]
struct Generation {
    issue: u64,
    end: CancellationToken,
}

/// The users of the configuration in force.
#[derive(Default)]
pub(super) struct UserTable {
    pub settings: Settings,
    issue: u64,
    generations: HashMap<Arc<str>, Generation>,
    anonymous: Generation,
}

impl UserTable {
    /// Revokes the grants of the users whose settings have changed.
    pub fn replace(&mut self, settings: Settings) {
        let old = std::mem::replace(&mut self.settings, settings);
        let (new, issue) = (&self.settings, self.issue + 1);
        let fresh = || Generation { issue, end: CancellationToken::new() };
        let ended = self.generations.extract_if(|name, _| old.users.get(name) != new.users.get(name));
        ended.for_each(|(_, generation)| generation.end.cancel());
        new.users.keys().for_each(|name| _ = self.generations.entry(name.clone()).or_insert_with(fresh));
        if [true, false].into_iter().any(|is_local| old.anonymous_if(is_local) != new.anonymous_if(is_local)) {
            std::mem::replace(&mut self.anonymous, fresh()).end.cancel();
        }
        self.issue = issue;
    }

    pub fn grant_of(&self, name: &str) -> Option<Grant> {
        let (name, user) = self.settings.users.get_key_value(name)?;
        let identity = Identity { user: Some(name.clone()), level: user.level };
        Some(Grant { identity, generation: self.generations.get(name)?.clone() })
    }

    pub fn anonymous(&self, level: Permission) -> Grant {
        Grant { identity: Identity { user: None, level }, generation: self.anonymous.clone() }
    }
}
