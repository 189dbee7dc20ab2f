//! Requests, as SOAP 1.1.

use std::time::Duration;

use super::{ItemId, Operation, Scalar, Type, Value};
use crate::InvalidRequest;

const NAMESPACE: &str = "http://opcfoundation.org/webservices/XMLDA/1.0/";
const OPTIONS: &str = r#"<Options ReturnErrorText="true" ReturnItemTime="true"/>"#;

/// One request. Each item in it has a handle of the caller's choice, by which the reply names it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Request {
    operation: Operation,
    attributes: String,
    content: String,
}

impl Request {
    fn new(operation: Operation, attributes: impl Into<String>, content: impl Into<String>) -> Self {
        Self { operation, attributes: attributes.into(), content: content.into() }
    }

    /// Asks what the server is, and whether it runs.
    pub fn status() -> Self {
        Self::new(Operation::GetStatus, "", "")
    }

    /// Lists up to `most` entries of a folder. With 0, the server sets the limit.
    pub fn browse(folder: &ItemId, most: u16, continuation: Option<&str>) -> Self {
        let from = continuation.map(|point| attribute("ContinuationPoint", point)).unwrap_or_default();
        Self::new(Operation::Browse, format!(r#"{}{from} MaxElementsReturned="{most}""#, identity(folder)), "")
    }

    /// Asks for all that [`Properties`](super::Properties) holds.
    pub fn properties<'a>(items: impl IntoIterator<Item = &'a ItemId>) -> Self {
        let items = items.into_iter().map(|id| format!("<ItemIDs{}/>", identity(id)));
        let names = ["dataType", "accessRights", "description", "engineeringUnits"];
        let content: String = items.chain(names.map(|name| format!("<PropertyNames>{name}</PropertyNames>"))).collect();
        Self::new(Operation::GetProperties, r#" ReturnPropertyValues="true""#, content)
    }

    /// Reads values from their source, not from the server's cache.
    pub fn read<'a>(items: impl IntoIterator<Item = (usize, &'a ItemId)>) -> Self {
        Self::new(Operation::Read, "", item_list(r#" MaxAge="0""#, items))
    }

    /// Fails if `value` does not fit `value_type`.
    pub fn write(handle: usize, id: &ItemId, value_type: Type, value: &Value) -> Result<Self, InvalidRequest> {
        let (prefix, text) = match value {
            Value::Array(values) if value_type.is_array => {
                let name = value_type.scalar.name();
                let element = |value| Ok(format!("<{name}>{}</{name}>", lexical(value_type.scalar, value)?));
                ("", values.iter().map(element).collect::<Result<String, _>>()?)
            }
            _ if value_type.is_array => return Err(InvalidRequest::new("the value", "an array")),
            _ => ("xsd:", lexical(value_type.scalar, value)?),
        };
        let value = format!(r#"<Value xsi:type="{prefix}{value_type}">{text}</Value>"#);
        let item = format!(r#"<Items{} ClientItemHandle="{handle}">{value}</Items>"#, identity(id));
        Ok(Self::new(
            Operation::Write,
            r#" ReturnValuesOnReply="false""#,
            format!("{OPTIONS}<ItemList>{item}</ItemList>"),
        ))
    }

    /// Has the items looked at once in `sampling`, until no refresh has come for `lifetime`. The reply has no values.
    pub fn subscribe<'a>(
        items: impl IntoIterator<Item = (usize, &'a ItemId)>,
        sampling: Duration,
        lifetime: Duration,
    ) -> Self {
        let [sampling, lifetime] = [sampling, lifetime].map(|span| i32::try_from(span.as_millis()).unwrap_or(i32::MAX));
        let attributes = format!(r#" ReturnValuesOnReply="false" SubscriptionPingRate="{lifetime}""#);
        Self::new(
            Operation::Subscribe,
            attributes,
            item_list(&format!(r#" RequestedSamplingRate="{sampling}""#), items),
        )
    }

    /// Asks for what has changed since the last refresh. The server answers at once.
    pub fn refresh(subscription: &str) -> Self {
        let content = format!("{OPTIONS}<ServerSubHandles>{}</ServerSubHandles>", escape(subscription));
        Self::new(Operation::SubscriptionPolledRefresh, r#" ReturnAllItems="false""#, content)
    }

    /// Ends a subscription.
    pub fn cancel(subscription: &str) -> Self {
        Self::new(Operation::SubscriptionCancel, attribute("ServerSubHandle", subscription), "")
    }

    /// What it asks for.
    pub fn operation(&self) -> Operation {
        self.operation
    }

    /// The value of the header `SOAPAction`, with its quotes.
    pub fn soap_action(&self) -> String {
        format!("\"{NAMESPACE}{:?}\"", self.operation)
    }

    /// The body of the POST.
    pub fn encode(&self) -> Vec<u8> {
        let Self { operation, attributes, content } = self;
        let envelope = format!(
            "<?xml version=\"1.0\" encoding=\"utf-8\"?>\
             <soap:Envelope xmlns:soap=\"http://schemas.xmlsoap.org/soap/envelope/\" \
             xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\" xmlns:xsd=\"http://www.w3.org/2001/XMLSchema\">\
             <soap:Body><{operation:?} xmlns=\"{NAMESPACE}\"{attributes}>{content}</{operation:?}></soap:Body>\
             </soap:Envelope>"
        );
        envelope.into_bytes()
    }
}

fn item_list<'a>(attributes: &str, items: impl IntoIterator<Item = (usize, &'a ItemId)>) -> String {
    let items =
        items.into_iter().map(|(handle, id)| format!(r#"<Items{} ClientItemHandle="{handle}"/>"#, identity(id)));
    format!("{OPTIONS}<ItemList{attributes}>{}</ItemList>", items.collect::<String>())
}

fn identity(id: &ItemId) -> String {
    attribute("ItemPath", &id.path) + &attribute("ItemName", &id.name)
}

fn attribute(name: &str, value: &str) -> String {
    format!(r#" {name}="{}""#, escape(value))
}

/// A parser would turn a raw tab or line break into something else.
fn escape(text: &str) -> String {
    quick_xml::escape::escape(text).replace('\t', "&#9;").replace('\n', "&#10;").replace('\r', "&#13;")
}

fn lexical(scalar: Scalar, value: &Value) -> Result<String, InvalidRequest> {
    let must_be = |rule: &str| Err(InvalidRequest::new("the value", rule));
    let is_xml = |c: char| !matches!(c, '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{fffe}' | '\u{ffff}');
    match (scalar, scalar.range(), value) {
        (_, Some(range), Value::Integer(integer)) if range.contains(integer) => Ok(integer.to_string()),
        (_, Some(range), _) => must_be(&format!("a whole number from {} to {}", range.start(), range.end())),
        (Scalar::Float, _, &Value::Number(number)) if (number as f32).is_infinite() => must_be("within ±3.4e38"),
        (Scalar::Float | Scalar::Double | Scalar::Decimal, _, Value::Number(number)) if number.is_finite() => {
            Ok(number.to_string())
        }
        (Scalar::Boolean, _, Value::Boolean(boolean)) => Ok(boolean.to_string()),
        (Scalar::DateTime, _, Value::Time(time)) => Ok(time.to_string()),
        (Scalar::DateTime, _, Value::LocalTime(time)) => Ok(time.to_string()),
        (Scalar::AnyType, ..) => must_be("of a definite type, and this item has none"),
        (_, _, Value::Text(text)) if !text.chars().all(is_xml) => must_be("free of control characters"),
        (_, _, Value::Text(text)) if matches!(scalar.read(text), Some(Value::Text(_))) => Ok(escape(text)),
        _ => must_be(&format!("of type {}", scalar.name())),
    }
}
