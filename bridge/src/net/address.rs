//! Where something is, as users write it: a host, `host:port` or a URL.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::model::excerpt;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    pub scheme: &'static str,
    /// An IPv6 address has no brackets here.
    pub host: String,
    pub port: u16,
    /// With its leading `/`, if the URL has more than that.
    pub path: Option<String>,
}

impl Address {
    /// `schemes` has each allowed scheme with its default port. The first serves when none is written.
    pub fn parse(text: &str, schemes: &[(&'static str, u16)]) -> Result<Self, String> {
        let text = text.trim();
        if text.contains('@') {
            return Err("a user name or password does not belong in an address: give it a key of its own".into());
        }
        let (written, rest) = text.split_once("://").map_or((None, text), |(scheme, rest)| (Some(scheme), rest));
        let found =
            schemes.iter().find(|(scheme, _)| written.is_none_or(|written| written.eq_ignore_ascii_case(scheme)));
        let &(scheme, default_port) = found.ok_or_else(|| {
            let known: Vec<_> = schemes.iter().map(|(scheme, _)| format!("{scheme}://")).collect();
            format!("give a host, host:port, or a URL that starts with {}", known.join(" or "))
        })?;
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let (host, port) = split_port(authority)?;
        if port == Some(0) {
            return Err(PORT_HINT.into());
        }
        if !path.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("percent-encode the blanks and non-Latin letters in the URL's path".into());
        }
        let path = (path.len() > 1).then(|| path.to_owned());
        Ok(Self { scheme, host: checked_host(host)?, port: port.unwrap_or(default_port), path })
    }

    pub fn of(scheme: &'static str, socket: SocketAddr) -> Self {
        Self { scheme, host: socket.ip().to_string(), port: socket.port(), path: None }
    }
}

/// `host:port`.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

/// An address to listen on. Port 0 lets the system choose.
pub fn listen_address(text: &str, default_port: u16) -> Result<SocketAddr, String> {
    let hint = || format!("give an IP address of this machine and a port, such as \"127.0.0.1:{default_port}\"");
    let (host, port) = split_port(text.trim()).map_err(|_| hint())?;
    let ip: IpAddr = if host.eq_ignore_ascii_case("localhost") {
        Ipv4Addr::LOCALHOST.into()
    } else {
        host.parse().map_err(|_| hint())?
    };
    Ok(SocketAddr::new(ip, port.unwrap_or(default_port)))
}

const PORT_HINT: &str = "a port is a number from 1 to 65535";

fn split_port(authority: &str) -> Result<(&str, Option<u16>), String> {
    let (host, port) = match authority.rsplit_once(':') {
        Some((host, port)) if !authority.ends_with(']') && authority.parse::<Ipv6Addr>().is_err() => {
            (host, Some(port.parse().map_err(|_| PORT_HINT)?))
        }
        _ => (authority, None),
    };
    Ok((host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host), port))
}

fn checked_host(host: &str) -> Result<String, String> {
    let hint = || format!("{} is neither a host name nor an IP address such as 192.168.1.3", excerpt(host, 60));
    if host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        // Front panels show 192.168.001.010. The system's resolver would take 010 for octal, and reach another device.
        let octets = host.split('.').map(str::parse::<u8>).collect::<Result<Vec<_>, _>>().map_err(|_| hint())?;
        return <[u8; 4]>::try_from(octets).map(|octets| Ipv4Addr::from(octets).to_string()).map_err(|_| hint());
    }
    let is_name = host.len() <= 253 && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    if is_name || host.parse::<Ipv6Addr>().is_ok() { Ok(host.to_ascii_lowercase()) } else { Err(hint()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Address, String> {
        Address::parse(text, &[("http", 80), ("https", 443)])
    }

    #[test]
    fn hosts_ports_and_urls_are_read() {
        let cases = [
            (" Meter.local ", "meter.local:80"),
            ("192.168.001.010:81", "192.168.1.10:81"),
            ("HTTPS://meter/", "meter:443"),
            ("::1", "[::1]:80"),
            ("http://[::1]:81/a", "[::1]:81"),
        ];
        for (text, shown) in cases {
            assert_eq!(parse(text).unwrap().to_string(), shown);
        }
        assert_eq!(parse("meter/a/b?c").unwrap().path.unwrap(), "/a/b?c");
    }

    #[test]
    fn what_could_reach_the_wrong_place_is_refused() {
        for text in ["", ":80", "192.168.1", "192.168.1.256", "a:0", "a:65536", "a b", "a\r\nb", "ftp://a", "a/b c"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
