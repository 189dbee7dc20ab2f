//! Passwords, plain or hashed.

use std::collections::HashSet;
use std::sync::Arc;

use argon2::password_hash::{PasswordHash, SaltString};
use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use base64::Engine;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;

use super::LoginError;
use crate::config::Secret;

/// How many logins may wait. One hash is computed at a time, so that logins take at most one core.
const MAX_WAITING: usize = 16;
const MAX_HASH_KIB: u32 = 1 << 20;

#[derive(Clone, PartialEq, Eq)]
pub enum Password {
    Plain(Secret),
    /// In the PHC string format.
    Hashed(Arc<str>),
}

impl Password {
    pub fn parse_hash(text: &str) -> Result<Self, String> {
        let is_usable = |hash: PasswordHash| {
            let is_argon2 = argon2::Algorithm::try_from(hash.algorithm).is_ok() && hash.hash.is_some();
            is_argon2 && argon2::Params::try_from(&hash).is_ok_and(|params| params.m_cost() <= MAX_HASH_KIB)
        };
        let hint = "is not an Argon2 hash of at most 1 GiB: make one with `fieldbridge hash-password`";
        PasswordHash::new(text).is_ok_and(is_usable).then(|| Self::Hashed(text.into())).ok_or_else(|| hint.into())
    }
}

fn random<const N: usize>() -> Result<[u8; N], String> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map(|()| bytes).map_err(|error| format!("the system gives no random numbers: {error}"))
}

/// A secret that nobody can guess, safe in a cookie.
pub fn random_token() -> Result<String, String> {
    random::<32>().map(|bytes| base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(bytes))
}

pub fn hash(password: &str) -> Result<String, String> {
    let salt = SaltString::encode_b64(&random::<16>()?).map_err(|error| error.to_string())?;
    let hash = Argon2::default().hash_password(password.as_bytes(), &salt).map_err(|error| error.to_string())?;
    Ok(hash.to_string())
}

pub struct Checker {
    /// Digests of a hash with its right password. HTTP Basic sends the password with every request.
    known: Mutex<HashSet<[u8; 32]>>,
    waiting: Semaphore,
    working: Arc<Semaphore>,
}

impl Default for Checker {
    fn default() -> Self {
        Self { known: Mutex::default(), waiting: Semaphore::new(MAX_WAITING), working: Arc::new(Semaphore::new(1)) }
    }
}

impl Checker {
    pub async fn check(&self, wanted: Option<&Password>, given: &str) -> Result<(), LoginError> {
        let is_right = match wanted {
            None => false,
            // Digests, so that the time of the comparison tells nothing of the password.
            Some(Password::Plain(secret)) => Sha256::digest(secret.reveal()) == Sha256::digest(given),
            Some(Password::Hashed(hash)) => self.verify(hash, given).await?,
        };
        is_right.then_some(()).ok_or(LoginError::Wrong)
    }

    async fn verify(&self, hash: &Arc<str>, given: &str) -> Result<bool, LoginError> {
        let digest: [u8; 32] = Sha256::new().chain_update(&**hash).chain_update(given).finalize().into();
        if self.known.lock().contains(&digest) {
            return Ok(true);
        }
        let _place = self.waiting.try_acquire().map_err(|_| LoginError::TooMany)?;
        let (turn, hash, given) = (self.working.clone().acquire_owned().await, hash.clone(), given.to_owned());
        let work = tokio::task::spawn_blocking(move || {
            // Hashing goes on if the client hangs up, so the task itself holds the permit.
            let _turn = turn;
            PasswordHash::new(&hash)
                .is_ok_and(|hash| Argon2::default().verify_password(given.as_bytes(), &hash).is_ok())
        });
        let is_right = work.await.unwrap_or(false);
        self.known.lock().extend(is_right.then_some(digest));
        Ok(is_right)
    }
}
