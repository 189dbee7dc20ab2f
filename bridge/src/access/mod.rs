//! Who may do what on the bridge's own listeners.

mod grant;
mod password;
mod settings;
mod throttle;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::time::{Instant, sleep, sleep_until};
use tracing::warn;

pub use grant::Grant;
pub use password::{Password, hash, random_token};
pub use settings::read_settings;

use crate::model::Permission;
use grant::UserTable;
use password::Checker;
use throttle::Throttle;

/// Every failed login takes this long at least, so that its time does not tell whether the user exists.
const FAILURE_TIME: Duration = Duration::from_millis(500);

#[derive(Clone, Default)]
pub struct Settings {
    pub users: HashMap<Arc<str>, User>,
    /// With `None`, it depends on the listener's address.
    pub anonymous: Option<Permission>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct User {
    /// With none, the user is only ever logged in by address.
    pub password: Option<Password>,
    pub level: Permission,
}

impl Settings {
    pub fn anonymous(&self, listener: SocketAddr) -> Permission {
        self.anonymous_if(listener.ip().is_loopback())
    }

    fn anonymous_if(&self, is_local: bool) -> Permission {
        let is_private = is_local && self.users.is_empty();
        self.anonymous.unwrap_or(if is_private { Permission::Write } else { Permission::None })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum LoginError {
    #[error("wrong user name or password")]
    Wrong,
    #[error("too many attempts to log in: wait a minute")]
    TooMany,
}

#[derive(Default)]
pub struct Users {
    table: RwLock<UserTable>,
    checker: Checker,
    throttle: Mutex<Throttle>,
}

impl Users {
    pub fn new(settings: Settings) -> Self {
        let users = Self::default();
        users.replace(settings);
        users
    }

    pub fn replace(&self, settings: Settings) {
        self.table.write().replace(settings);
    }

    /// Whether `settings` would let a client with no login do more than it may now, on any listener.
    pub fn would_open(&self, settings: &Settings) -> bool {
        let now = &self.table.read().settings;
        [true, false].into_iter().any(|is_local| settings.anonymous_if(is_local) > now.anonymous_if(is_local))
    }

    pub fn is_empty(&self) -> bool {
        self.table.read().settings.users.is_empty()
    }

    pub fn anonymous(&self, listener: SocketAddr) -> Grant {
        let table = self.table.read();
        table.anonymous(table.settings.anonymous(listener))
    }

    /// For a user who is known by other means than a password.
    pub fn grant_of(&self, name: &str) -> Grant {
        self.table.read().grant_of(name).unwrap_or_else(Grant::nobody)
    }

    /// After a few failures, attempts for that user from that address are slowed, even those with the right password.
    pub async fn log_in(&self, name: &str, password: &str, from: Option<IpAddr>) -> Result<Grant, LoginError> {
        // Taken together, so that a password which is replaced meanwhile gives a revoked grant.
        let (found, wanted) = {
            let table = self.table.read();
            (table.grant_of(name), table.settings.users.get(name).and_then(|user| user.password.clone()))
        };
        let began = Instant::now();
        let key = (from.map(throttle::network), found.as_ref().and_then(|grant| grant.identity().user));
        let turn = self.throttle.lock().turn(&key, began);
        let checked = match turn {
            Some(turn) => {
                if turn > began {
                    sleep_until(turn).await;
                }
                self.checker.check(wanted.as_ref(), password).await
            }
            None => Err(LoginError::TooMany),
        };
        match checked {
            Ok(()) => return found.filter(|grant| grant.level() != Permission::None).ok_or(LoginError::Wrong),
            // An unknown name stays out of the log: it may be a password that was typed in the wrong place.
            Err(LoginError::Wrong) if self.throttle.lock().failed(key, Instant::now()) => {
                let user = if found.is_some() { name } else { "(unknown)" };
                warn!(user, from = from.map(tracing::field::display), "a login failed");
            }
            Err(_) => {}
        }
        sleep(FAILURE_TIME.saturating_sub(began.elapsed())).await;
        checked.and(Err(LoginError::Wrong))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Secret;

    fn users(password: Password) -> Users {
        let user = |password| User { password, level: Permission::Write };
        Users::new(Settings {
            users: [("anna".into(), user(Some(password))), ("panel".into(), user(None))].into(),
            anonymous: None,
        })
    }

    #[tokio::test]
    async fn only_the_right_password_of_the_right_user_logs_in() {
        for password in
            [Password::Plain(Secret::new("пароль".into())), Password::parse_hash(&hash("пароль").unwrap()).unwrap()]
        {
            let users = users(password);
            for _cached in [false, true] {
                assert_eq!(users.log_in("anna", "пароль", None).await.unwrap().level(), Permission::Write);
            }
            let wrong = [("anna", "Пароль"), ("anna", ""), ("ivan", "пароль"), ("panel", "")];
            let results =
                futures_util::future::join_all(wrong.map(|(name, password)| users.log_in(name, password, None))).await;
            assert!(results.iter().all(|result| matches!(result, Err(LoginError::Wrong))));
        }
    }

    #[test]
    fn new_settings_revoke_the_grants_of_changed_users_for_good() {
        let password = |text: &str| Password::Plain(Secret::new(text.into()));
        let (users, local) = (users(password("old")), ([127, 0, 0, 1], 1).into());
        let (first, grants) = (users.table.read().settings.clone(), ["anna", "panel"].map(|name| users.grant_of(name)));
        users.replace(self::users(password("new")).table.into_inner().settings);
        users.replace(first.clone());
        assert_eq!(grants.map(|grant| grant.level()), [Permission::None, Permission::Write]);

        users.replace(Settings::default());
        let anonymous = users.anonymous(local);
        assert_eq!(anonymous.level(), Permission::Write);
        users.replace(first);
        assert_eq!(anonymous.level(), Permission::None);
    }

    #[tokio::test(start_paused = true)]
    async fn guesses_in_parallel_are_slowed_and_another_address_is_not() {
        let (users, began) = (users(Password::Plain(Secret::new("right".into()))), Instant::now());
        let from = |last| Some(IpAddr::from([192, 0, 2, last]));
        let results = futures_util::future::join_all((0..1000).map(|_| users.log_in("anna", "guess", from(1)))).await;
        let tried = results.iter().filter(|result| matches!(result, Err(LoginError::Wrong))).count() as u64;
        assert!(tried <= 6 + began.elapsed().as_secs(), "{tried} in {:?}", began.elapsed());
        let now = Instant::now();
        assert!(users.log_in("anna", "right", from(2)).await.is_ok() && now.elapsed().is_zero());
    }
}
