//! `[users]` and `anonymous`.

use super::{Password, Settings, User};
use crate::config::{ConfigError, Section, values};
use crate::model::Permission;

pub fn read_settings(top: &Section) -> Result<Settings, ConfigError> {
    let all = top.section("users")?;
    let user = |name: &str| {
        if values::name(name).is_err() || name.contains(':') {
            return Err(all.error(name, "a user's name has 1 to 128 bytes and no : / + or #"));
        }
        Ok((name.into(), user(&all.section(name)?)?))
    };
    let users = all.keys().into_iter().map(user).collect::<Result<_, _>>()?;
    let any_level = |text: &str| level(text, &[Permission::None, Permission::Read, Permission::Write]);
    Ok(Settings { users, anonymous: top.parsed("anonymous", any_level)? })
}

fn user(section: &Section) -> Result<User, ConfigError> {
    section.allow(&["password", "password_hash", "access"])?;
    let password = match (section.secret("password")?, section.parsed("password_hash", Password::parse_hash)?) {
        (Some(_), Some(_)) => return Err(section.error("password", "keep either this or `password_hash`")),
        (Some(secret), None) if secret.reveal().is_empty() => {
            return Err(section.error("password", "is empty: give one"));
        }
        (secret, hash) => secret.map(Password::Plain).or(hash),
    };
    let level = section.parsed("access", |text| level(text, &[Permission::Read, Permission::Write]))?;
    Ok(User { password, level: level.unwrap_or(Permission::Read) })
}

fn level(text: &str, allowed: &[Permission]) -> Result<Permission, String> {
    let names = || allowed.iter().map(|level| format!("{:?}", level.name())).collect::<Vec<_>>().join(" or ");
    let found = allowed.iter().find(|level| level.name().eq_ignore_ascii_case(text));
    found.copied().ok_or_else(|| format!("must be {}", names()))
}
