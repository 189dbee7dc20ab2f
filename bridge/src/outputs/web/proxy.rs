//! What a reverse proxy says of the address that its client has used. A client can send the same headers, so they
//! shape only that client's own links and cookie.

use std::convert::Infallible;

use axum::extract::FromRequestParts;
use axum::http::HeaderMap;
use axum::http::request::Parts;

use super::guard::text;

/// The address of a request, as its client has written it.
pub struct PublicUri {
    pub path: String,
    pub query: String,
}

impl<S: Sync> FromRequestParts<S> for PublicUri {
    type Rejection = Infallible;

    async fn from_request_parts(Parts { headers, uri, .. }: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(Self { path: [prefix(headers), uri.path()].concat(), query: uri.query().unwrap_or_default().into() })
    }
}

/// The sub-path that the proxy has taken off, such as `/bridge`. Empty if there is none, or it is no plain path.
pub fn prefix(headers: &HeaderMap) -> &str {
    let prefix = text(headers, "x-forwarded-prefix").unwrap_or_default().trim_end_matches('/');
    let is_plain = prefix.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-._~%".contains(&byte));
    if is_plain && prefix.starts_with('/') && !prefix.starts_with("//") { prefix } else { "" }
}

pub fn has_tls(headers: &HeaderMap) -> bool {
    text(headers, "x-forwarded-proto").is_some_and(|scheme| scheme.eq_ignore_ascii_case("https"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_path_is_a_prefix() {
        let taken = |given: &str| {
            let mut headers = HeaderMap::new();
            headers.insert("x-forwarded-prefix", given.parse().unwrap());
            prefix(&headers).to_owned()
        };
        assert_eq!(["/a/b-1/", "/%D0%B0", "/"].map(taken), ["/a/b-1", "/%D0%B0", ""]);
        assert_eq!(["a", "//host", "/\\host", "/a; Domain=b", "/a>"].map(taken), [""; 5]);
    }
}
