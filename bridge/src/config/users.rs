//! `[users]` and `anonymous`.

use super::{Mistake, Section, values};
use crate::access::{Password, Settings, User};
use crate::model::Level;

pub(super) fn read(top: &Section) -> Result<Settings, Mistake> {
    let all = top.section("users")?;
    let user = |name: &str| {
        if values::name(name).is_err() || name.contains(':') {
            return Err(all.mistake(name, "a user's name has 1 to 128 bytes and no : / + or #"));
        }
        Ok((name.into(), user(&all.section(name)?)?))
    };
    Ok(Settings {
        users: all.keys().into_iter().map(user).collect::<Result<_, _>>()?,
        anonymous: top.parsed("anonymous", |text| level(text, &[Level::None, Level::Read, Level::Write]))?,
    })
}

fn user(section: &Section) -> Result<User, Mistake> {
    section.allow(&["password", "password_hash", "access"])?;
    let password = match (section.secret("password")?, section.parsed("password_hash", Password::parse_hash)?) {
        (Some(_), Some(_)) => return Err(section.mistake("password", "keep either this or `password_hash`")),
        (Some(secret), None) if secret.reveal().is_empty() => {
            return Err(section.mistake("password", "is empty: give one"));
        }
        (secret, hash) => secret.map(Password::Plain).or(hash),
    };
    let level = section.parsed("access", |text| level(text, &[Level::Read, Level::Write]))?;
    Ok(User { password, level: level.unwrap_or(Level::Read) })
}

fn level(text: &str, allowed: &[Level]) -> Result<Level, String> {
    let names = || allowed.iter().map(|level| format!("{:?}", level.name())).collect::<Vec<_>>().join(" or ");
    allowed
        .iter()
        .copied()
        .find(|level| level.name().eq_ignore_ascii_case(text))
        .ok_or_else(|| format!("must be {}", names()))
}
