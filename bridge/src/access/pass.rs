//! What a login gives, for as long as the configuration stands behind it.

use std::collections::HashMap;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::Settings;
use crate::model::{Identity, Level};

/// Whoever holds one keeps its access until it is revoked. It never turns into another user's, or a higher level.
#[derive(Debug, Clone)]
pub struct Pass {
    identity: Identity,
    term: Term,
}

impl Pass {
    pub fn nobody() -> Self {
        Self { identity: Identity { user: None, level: Level::None }, term: Term::default() }
    }

    pub fn identity(&self) -> Identity {
        Identity { level: self.level(), ..self.identity.clone() }
    }

    pub fn level(&self) -> Level {
        if self.term.end.is_cancelled() { Level::None } else { self.identity.level }
    }

    /// Tells this pass from the same user's earlier and later ones.
    pub fn issue(&self) -> u64 {
        self.term.issue
    }

    pub fn revoked(&self) -> impl Future<Output = ()> + use<> {
        self.term.end.clone().cancelled_owned()
    }
}

/// The time during which one user's settings stay the same.
#[derive(Debug, Clone, Default)]
struct Term {
    issue: u64,
    end: CancellationToken,
}

/// The users as they stand.
#[derive(Default)]
pub(super) struct Roster {
    pub settings: Settings,
    issue: u64,
    terms: HashMap<Arc<str>, Term>,
    anonymous: Term,
}

impl Roster {
    /// Revokes the passes of those whose settings differ.
    pub fn replace(&mut self, settings: Settings) {
        let old = std::mem::replace(&mut self.settings, settings);
        let (new, issue) = (&self.settings, self.issue + 1);
        let fresh = || Term { issue, end: CancellationToken::new() };
        let ended = self.terms.extract_if(|name, _| old.users.get(name) != new.users.get(name));
        ended.for_each(|(_, term)| term.end.cancel());
        new.users.keys().for_each(|name| _ = self.terms.entry(name.clone()).or_insert_with(fresh));
        if [true, false].into_iter().any(|is_local| old.anonymous_if(is_local) != new.anonymous_if(is_local)) {
            std::mem::replace(&mut self.anonymous, fresh()).end.cancel();
        }
        self.issue = issue;
    }

    pub fn pass_of(&self, name: &str) -> Option<Pass> {
        let (name, user) = self.settings.users.get_key_value(name)?;
        let identity = Identity { user: Some(name.clone()), level: user.level };
        Some(Pass { identity, term: self.terms.get(name)?.clone() })
    }

    pub fn anonymous(&self, level: Level) -> Pass {
        Pass { identity: Identity { user: None, level }, term: self.anonymous.clone() }
    }
}
