//! The operations.

use std::collections::{BTreeSet, HashMap};

use quick_xml::escape::{escape, unescape};
use quick_xml::events::Event;

use super::{Item, State, SubscribedItem};
use crate::sim::remember;

const NAMESPACE: &str = "http://opcfoundation.org/webservices/XMLDA/1.0/";
const STATUS: &str = r#"<da:Status ProductVersion="1"><da:VendorInfo>Simulator</da:VendorInfo></da:Status>"#;
const MAX_SUBSCRIPTIONS: usize = 256;

/// The attributes and the content of a response, or the code of a fault.
type Response = Result<(String, String), &'static str>;

/// An element of a request.
struct Tag {
    name: String,
    attributes: HashMap<String, String>,
    /// The XML inside a `Value` or a `ServerSubHandles`.
    content: String,
}

impl Tag {
    fn get(&self, name: &str) -> &str {
        self.attributes.get(name).map_or("", String::as_str)
    }
}

/// The elements in the SOAP body, in their order.
fn parse(body: &[u8]) -> Option<Vec<Tag>> {
    let text = str::from_utf8(body).ok()?;
    let (mut reader, mut tags) = (quick_xml::Reader::from_str(text), Vec::new());
    loop {
        let (start, is_open) = match reader.read_event().ok()? {
            Event::Start(start) => (start, true),
            Event::Empty(start) => (start, false),
            Event::Eof => return Some(tags.into_iter().skip_while(|tag: &Tag| tag.name != "Body").skip(1).collect()),
            _ => continue,
        };
        let mut tag = Tag { name: start.local_name().as_ref().into(), attributes: HashMap::new(), content: "".into() };
        for attribute in start.attributes() {
            let attribute = attribute.ok()?;
            tag.attributes.insert(attribute.key.local_name().as_ref().into(), unescape(&attribute.value).ok()?.into());
        }
        if is_open && matches!(tag.name.as_str(), "Value" | "ServerSubHandles") {
            let span = reader.read_to_end(start.name()).ok()?;
            tag.content = text.get(span.start as usize..span.end as usize)?.into();
        }
        tags.push(tag);
    }
}

fn named<'a>(tags: &'a [Tag], name: &'a str) -> impl Iterator<Item = &'a Tag> {
    tags.iter().filter(move |tag| tag.name == name)
}

fn xml_type(item: &Item) -> String {
    format!("{}:{}", if item.kind.starts_with("ArrayOf") { "da" } else { "s" }, item.kind)
}

fn result(element: &str, handle: &str, code: Option<&str>) -> String {
    let code = code.map(|code| format!(r#" ResultID="da:{code}""#)).unwrap_or_default();
    format!(r#"<da:{element} ClientItemHandle="{}"{code}/>"#, escape(handle))
}

fn list(items: impl Iterator<Item = String>) -> String {
    format!("<da:RItemList>{}</da:RItemList>", items.collect::<String>())
}

impl State {
    /// The HTTP status and the body.
    pub(super) fn answer(&mut self, action: Option<&str>, body: &[u8]) -> (u16, String) {
        let tags = parse(body).unwrap_or_default();
        let operation = tags.first().map_or("", |call| &call.name);
        remember(&mut self.requests, operation.to_owned());
        let answer = match tags.first() {
            Some(call) if action == Some(&format!("\"{NAMESPACE}{operation}\"")) => self.perform(call, &tags),
            _ => {
                remember(&mut self.complaints, format!("{operation:?} with the SOAPAction {action:?}"));
                Err("E_FAIL")
            }
        };
        let (state, now) = (self.server_state, self.clock.now());
        let (status, content) = match answer {
            Ok((attributes, content)) => {
                let result =
                    format!(r#"<da:{operation}Result RcvTime="{now}" ReplyTime="{now}" ServerState="{state}"/>"#);
                (200, format!("<da:{operation}Response{attributes}>{result}{content}</da:{operation}Response>"))
            }
            Err(code) => {
                (500, format!("<e:Fault><faultcode>da:{code}</faultcode><faultstring>Not done</faultstring></e:Fault>"))
            }
        };
        let envelope = format!(
            "<e:Envelope xmlns:e=\"http://schemas.xmlsoap.org/soap/envelope/\" xmlns:da=\"{NAMESPACE}\" \
             xmlns=\"{NAMESPACE}\" xmlns:i=\"http://www.w3.org/2001/XMLSchema-instance\" \
             xmlns:s=\"http://www.w3.org/2001/XMLSchema\"><e:Body>{content}</e:Body></e:Envelope>"
        );
        (status, envelope)
    }

    fn perform(&mut self, call: &Tag, tags: &[Tag]) -> Response {
        let asked_items = || named(tags, "Items");
        let content = match call.name.as_str() {
            "GetStatus" => STATUS.into(),
            "Browse" => return self.browse(call),
            "GetProperties" => named(tags, "ItemIDs").map(|asked| self.properties(asked)).collect(),
            "Read" if asked_items().any(|asked| self.item(asked).is_some_and(|item| item.fails_read)) => {
                return Err("E_FAIL");
            }
            "Read" => list(asked_items().map(|asked| self.value(asked.get("ClientItemHandle"), self.item(asked)))),
            "Write" => self.write(tags),
            "Subscribe" if self.has_subscriptions => return self.subscribe(tags),
            "SubscriptionPolledRefresh" => {
                named(tags, "ServerSubHandles").map(|it| self.refresh(&it.content)).collect()
            }
            "SubscriptionCancel" => {
                self.subscriptions.remove(call.get("ServerSubHandle")).ok_or("E_NOSUBSCRIPTION")?;
                String::new()
            }
            _ => return Err("E_NOTSUPPORTED"),
        };
        Ok((String::new(), content))
    }

    fn item(&self, asked: &Tag) -> Option<&Item> {
        self.items.get(asked.get("ItemName")).filter(|item| item.path == asked.get("ItemPath"))
    }

    fn browse(&self, call: &Tag) -> Response {
        let prefix = if call.get("ItemName").is_empty() { String::new() } else { format!("{}/", call.get("ItemName")) };
        let child = |name: &String| Some(format!("{prefix}{}", name.strip_prefix(&prefix)?.split('/').next()?));
        let names: BTreeSet<_> = self.items.keys().filter_map(child).chain(self.shortcut.clone()).collect();
        let start = match call.get("ContinuationPoint") {
            "" => 0,
            point => point.parse::<usize>().map_err(|_| "E_INVALIDCONTINUATIONPOINT")?,
        };
        let element = |name: &String| {
            let (item, title) = (self.items.get(name), escape(name.rsplit('/').next().unwrap_or_default()));
            let (name, path) = (escape(name), escape(item.map_or("", |item| &item.path)));
            let kind = format!(r#"IsItem="{}" HasChildren="{}""#, item.is_some(), item.is_none());
            format!(r#"<da:Elements Name="{title}" ItemPath="{path}" ItemName="{name}" {kind}/>"#)
        };
        let next = Some(start.saturating_add(self.page)).filter(|&next| next < names.len());
        let point = next.map(|next| next.to_string()).unwrap_or_default();
        let attributes = format!(r#" MoreElements="{}" ContinuationPoint="{point}""#, next.is_some());
        Ok((attributes, names.iter().skip(start).take(self.page).map(element).collect()))
    }

    fn properties(&self, asked: &Tag) -> String {
        let Some(item) = self.item(asked) else {
            return r#"<da:PropertyLists ResultID="da:E_UNKNOWNITEMNAME"/>"#.into();
        };
        let rows = [
            ("dataType", "QName", Some(xml_type(item))),
            ("accessRights", "string", Some(if item.writable { "readWritable" } else { "readable" }.into())),
            ("engineeringUnits", "string", item.unit.map(String::from)),
        ];
        let rows = rows.into_iter().filter_map(|(name, kind, value)| {
            let value = format!(r#"<da:Value i:type="s:{kind}">{}</da:Value>"#, value?);
            Some(format!(r#"<da:Properties Name="da:{name}">{value}</da:Properties>"#))
        });
        format!("<da:PropertyLists>{}</da:PropertyLists>", rows.collect::<String>())
    }

    fn value(&self, handle: &str, item: Option<&Item>) -> String {
        let Some(item) = item else { return result("Items", handle, Some("E_UNKNOWNITEMNAME")) };
        let quality = item.quality.map(|word| format!(r#"<da:Quality QualityField="{word}"/>"#)).unwrap_or_default();
        let value = format!(r#"<da:Value i:type="{}">{}</da:Value>"#, xml_type(item), item.value);
        let (handle, now) = (escape(handle), self.clock.now());
        format!(r#"<da:Items ClientItemHandle="{handle}" Timestamp="{now}">{value}{quality}</da:Items>"#)
    }

    fn write(&mut self, tags: &[Tag]) -> String {
        let mut wording = String::new();
        let items = list(named(tags, "Items").zip(named(tags, "Value")).map(|(asked, value)| {
            let name = asked.get("ItemName");
            remember(&mut self.writes, (name.to_owned(), value.content.clone()));
            let refusal = match self.item(asked) {
                None => Some("E_UNKNOWNITEMNAME"),
                Some(item) if !item.writable => Some("E_READONLY"),
                Some(item) if value.get("type").rsplit(':').next() != Some(&item.kind) => Some("E_BADTYPE"),
                Some(item) => item.refusal,
            };
            if let Some(code) = refusal {
                wording += &format!(r#"<da:Errors ID="da:{code}"><da:Text>Not taken</da:Text></da:Errors>"#);
            } else if let Some(item) = self.items.get_mut(name) {
                item.value.clone_from(&value.content);
            }
            result("Items", asked.get("ClientItemHandle"), refusal)
        }));
        items + &wording
    }

    fn subscribe(&mut self, tags: &[Tag]) -> Response {
        if self.subscriptions.len() >= MAX_SUBSCRIPTIONS {
            self.subscriptions.clear();
        }
        let mut subscribed = Vec::new();
        let items = list(named(tags, "Items").map(|asked| {
            let (name, handle) = (asked.get("ItemName").into(), asked.get("ClientItemHandle"));
            let is_known = self.item(asked).is_some();
            subscribed.extend(is_known.then(|| SubscribedItem { name, handle: handle.into(), reported: None }));
            format!("<da:Items>{}</da:Items>", result("ItemValue", handle, (!is_known).then_some("E_UNKNOWNITEMNAME")))
        }));
        self.subscriptions_made += 1;
        let handle = format!("watch-{}", self.subscriptions_made);
        self.subscriptions.insert(handle.clone(), subscribed);
        Ok((format!(r#" ServerSubHandle="{handle}""#), items))
    }

    fn refresh(&mut self, handle: &str) -> String {
        let Some(mut subscribed) = self.subscriptions.remove(handle) else {
            return format!("<da:InvalidServerSubHandles>{handle}</da:InvalidServerSubHandles>");
        };
        let changes = list(subscribed.iter_mut().filter_map(|entry| {
            let item = self.items.get(&entry.name);
            let before = std::mem::replace(&mut entry.reported, item.cloned());
            // A new unit alone is no change.
            let before = before.zip(item).map(|(before, item)| Item { unit: item.unit, ..before });
            (before.as_ref() != item || item.is_none()).then(|| self.value(&entry.handle, item))
        }));
        self.subscriptions.insert(handle.into(), subscribed);
        changes
    }
}
