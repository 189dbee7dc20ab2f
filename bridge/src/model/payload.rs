//! The payload of a command, as MQTT and the web take it.

use std::borrow::Cow;
use std::fmt;

use jiff::Timestamp;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::{Value as Json, value::RawValue};

use super::CommandErrorKind::WrongType;
use super::{CommandError, Input, Request, excerpt};

pub const MAX_BYTES: usize = 16 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Set,
    Call,
}

#[derive(Debug, PartialEq)]
pub struct Command {
    /// The caller's own, to be echoed in the result. Null if it gave none.
    pub id: Json,
    pub expires: Option<Timestamp>,
    pub request: Result<Request, CommandError>,
}

/// A key, and its value as it was written.
type Member<'a> = (String, &'a RawValue);

pub fn read(verb: Verb, target: &str, payload: &[u8]) -> Command {
    let mut id = Json::Null;
    let mut expires = None;
    let request = text_of(payload).and_then(|text| {
        let (bare, mut members) = match text.trim() {
            trimmed if trimmed.starts_with('{') => (None, members(trimmed)?),
            trimmed => (Some(trimmed), Vec::new()),
        };
        if let Some((_, given)) = members.extract_if(.., |(key, _)| key.eq_ignore_ascii_case("id")).last() {
            id = serde_json::from_str(given.get()).map_err(not_json)?;
        }
        expires = take_expires(&mut members)?;
        let target = target.to_owned();
        match (verb, bare) {
            (Verb::Set, Some(text)) => Ok(Request::Set { point: target, value: Input::Loose(unquoted(text).into()) }),
            (Verb::Set, None) => Ok(Request::Set { point: target, value: the_value(members)? }),
            (Verb::Call, None | Some("")) => Ok(Request::Call { method: target, arguments: arguments(members)? }),
            (Verb::Call, Some(_)) => Err("a call takes nothing, or a JSON object of arguments".into()),
        }
    });
    Command { id, expires, request: request.map_err(|hint| WrongType.because(hint)) }
}

/// A Windows console sends a byte order mark, UTF-16 or Windows-1251, and a C program its closing zero.
fn text_of(payload: &[u8]) -> Result<Cow<'_, str>, String> {
    if payload.len() > MAX_BYTES {
        return Err(format!("the payload is larger than {MAX_BYTES} bytes"));
    }
    let guess = if str::from_utf8(payload).is_ok() { encoding_rs::UTF_8 } else { encoding_rs::WINDOWS_1251 };
    match guess.decode(payload) {
        (_, _, true) => Err("the payload is not text: send UTF-8".into()),
        (text, ..) if text.ends_with('\0') => Ok(text.trim_end_matches('\0').to_owned().into()),
        (text, ..) => Ok(text),
    }
}

fn unquoted(text: &str) -> String {
    serde_json::from_str(text).unwrap_or_else(|_| text.to_owned())
}

/// A null stands for no expiry.
fn take_expires(members: &mut Vec<Member<'_>>) -> Result<Option<Timestamp>, String> {
    const HINT: &str = r#""expires" must be one time with its zone, such as "2027-01-31T08:00:05Z""#;
    let given: Vec<_> = members.extract_if(.., |(key, _)| key.eq_ignore_ascii_case("expires")).collect();
    match given[..] {
        [] => Ok(None),
        [(_, written)] => serde_json::from_str::<Option<String>>(written.get())
            .map_err(|_| HINT)?
            .map(|text| text.parse().map_err(|_| HINT.into()))
            .transpose(),
        _ => Err(HINT.into()),
    }
}

fn the_value(members: Vec<Member<'_>>) -> Result<Input, String> {
    match <[_; 1]>::try_from(members) {
        Ok([(key, value)]) if key.eq_ignore_ascii_case("value") => input(&key, value),
        _ => Err(r#"give the bare value, or an object with one "value" and perhaps "id" and "expires""#.into()),
    }
}

/// A null stands for an argument that is left out.
fn arguments(members: Vec<Member<'_>>) -> Result<Vec<(String, Input)>, String> {
    let given = members.into_iter().filter(|(_, value)| value.get() != "null");
    given.map(|(key, value)| input(&key, value).map(|input| (key, input))).collect()
}

fn input(key: &str, written: &RawValue) -> Result<Input, String> {
    Input::from_json(written.get())
        .ok_or_else(|| format!("{} must be a number, a text, true, false, or a list of those", excerpt(key, 40)))
}

/// An object's members with their repeats, since a repeated key makes a command ambiguous.
fn members(text: &str) -> Result<Vec<Member<'_>>, String> {
    struct Members<'a>(Vec<Member<'a>>);

    impl<'de> Visitor<'de> for Members<'de> {
        type Value = Self;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
            while let Some(member) = map.next_entry()? {
                self.0.push(member);
            }
            Ok(self)
        }
    }

    let mut json = serde_json::Deserializer::from_str(text);
    let Members(members) = json.deserialize_map(Members(Vec::new())).map_err(not_json)?;
    json.end().map(|()| members).map_err(not_json)
}

fn not_json(error: serde_json::Error) -> String {
    format!("the payload starts with {{ but is not JSON: {error}")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Value, ValueType};

    fn set(payload: impl AsRef<[u8]>) -> Option<Value> {
        match read(Verb::Set, "p", payload.as_ref()).request {
            Ok(Request::Set { value: Input::Loose(value), .. }) => Some(value),
            _ => None,
        }
    }

    #[test]
    fn a_value_may_be_bare_quoted_or_wrapped_in_any_usual_encoding() {
        let utf16: Vec<u8> = "\u{feff}Вход\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let texts = [" Вход\n", "\"Вход\"", "\u{feff}Вход\0", r#" {"id":7,"Value":"\u0412ход"}"#];
        for payload in texts.map(str::as_bytes).into_iter().chain([&b"\xc2\xf5\xee\xe4"[..], &utf16]) {
            assert_eq!(set(payload), Some("Вход".into()), "{payload:?}");
        }
        assert_eq!(set("007"), Some("007".into()), "only the point's type can say whether this is a number");
        assert_eq!(set(r#"{"value":18446744073709551615}"#), Some("18446744073709551615".into()));
    }

    #[test]
    fn a_doubtful_object_is_refused_and_its_id_is_still_echoed() {
        for members in
            ["", r#","value":null"#, r#","value":[[1]]"#, r#","value":1,"value":0"#, r#","value":1,"after":"5s""#]
        {
            let command = read(Verb::Set, "p", format!(r#"{{"id":"a"{members}}}"#).as_bytes());
            assert!(command.request.is_err() && command.id == "a", "{members}");
        }
        assert_eq!(set(r#"{"value":1"#), None);
        assert_eq!(set("1".repeat(MAX_BYTES + 1)), None);
    }

    #[test]
    fn expires_is_one_time_with_a_zone_and_is_not_an_argument() {
        let call = |members: &str| read(Verb::Call, "m", format!(r#"{{"id":1,{members}}}"#).as_bytes());
        let command = call(r#""Expires":"2027-01-31T11:00:05.5+03:00""#);
        assert_eq!(command.expires, "2027-01-31T08:00:05.5Z".parse().ok());
        assert_eq!(command.request, Ok(Request::Call { method: "m".into(), arguments: vec![] }));
        assert!(matches!(call(r#""expires":null"#), Command { expires: None, request: Ok(_), .. }));
        for bad in ["5", "true", r#""5s""#, r#""""#, r#""2027-01-31T08:00:05""#, r#"null,"EXPIRES":null"#] {
            let command = call(&format!(r#""expires":{bad}"#));
            assert!(command.id == 1 && command.request.unwrap_err().message.contains("with its zone"), "{bad}");
        }
    }

    #[test]
    fn no_number_is_rounded_into_an_integer_or_a_boolean() {
        for (number, whole) in [
            ("940991273709044.96", None),
            ("9007199254740993.0", None),
            ("0.99999999999999999", None),
            ("1e-400", None),
            ("0.010e2", Some(1)),
            ("-0.0", Some(0)),
        ] {
            for payload in [number.to_owned(), format!(r#"{{"value": {number} }}"#)] {
                let read_as = |wanted| Input::Loose(set(&payload).unwrap()).into_type(wanted).ok();
                assert_eq!(read_as(ValueType::Integer), whole.map(Value::Integer), "{payload}");
                assert_eq!(read_as(ValueType::Boolean), whole.map(|bit| (bit == 1).into()), "{payload}");
                assert_eq!(read_as(ValueType::Number), number.parse().ok().map(Value::Number), "{payload}");
            }
        }
    }

    #[test]
    fn a_call_takes_nothing_or_an_object() {
        let call = |payload: &str| read(Verb::Call, "m", payload.as_bytes()).request.ok();
        let with = |arguments| Some(Request::Call { method: "m".into(), arguments });
        assert_eq!(call(" "), with(vec![]));
        assert_eq!(
            call(r#"{"wait":true,"count":null,"id":1}"#),
            with(vec![("wait".into(), Input::Loose(true.into()))])
        );
        assert_eq!(call("false"), None);
    }
}
