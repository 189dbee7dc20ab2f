//! OPC XML-DA replies and requests.

use std::time::Duration;

use fieldbridge_codec::xmlda::{ItemId, Request, Scalar, Type, Value};
use serde_json::json;

use crate::support::{READ, Wire::Xmlda, text};

fn soap(body: &str) -> String {
    format!("<e:Envelope><e:Header><Items/></e:Header><e:Body>{body}</e:Body></e:Envelope>")
}

fn read(items: &str) -> String {
    soap(&format!("<ReadResponse><RItemList>{items}</RItemList></ReadResponse>"))
}

fn value(kind: &str, content: &str) -> serde_json::Value {
    Xmlda.column("value", read(&format!(r#"<Items><Value i:type="{kind}">{content}</Value></Items>"#)))[1].clone()
}

#[test]
fn a_read_gives_each_item_with_its_own_fate() {
    let expected = json!([
        {"item": "reply", "operation": "Read", "more": false, "continuation": null, "subscription": null},
        {"item": "server", "state": "running", "time": "2025-02-03T01:05:06Z"},
        {"item": "value", "handle": "0", "path": "", "name": "Бак", "error": null, "type": "ArrayOfInt", "value": [1, -2],
         "quality": "uncertainSubNormal", "time": "2025-02-03T04:05:06.5"},
        {"item": "value", "handle": "1", "path": "", "name": "", "error": "E_UNKNOWNITEMNAME", "type": null, "value": null,
         "quality": "good", "time": null},
        {"item": "wording", "code": "E_UNKNOWNITEMNAME", "text": "No such item"},
    ]);
    assert_eq!(Xmlda.items(READ), expected);
}

#[test]
fn values_are_exact_or_absent() {
    let cases = [
        ("s:long", " -9223372036854775808 ", json!(i64::MIN)),
        ("unsignedLong", "+18446744073709551615", json!(u64::MAX)),
        ("s:long", "9007199254740993", json!(9_007_199_254_740_993_i64)),
        ("s:float", "1E-1", json!(0.1)),
        ("s:boolean", "1", json!(true)),
        ("s:string", " 007 &lt; ", json!(" 007 < ")),
        ("s:dateTime", "2025-02-03T04:05:06.25-01:30", json!("2025-02-03T05:35:06.25Z")),
        ("s:duration", " PT1H ", json!("PT1H")),
        ("s:base64Binary", "AAEC\nAw==", json!("AAECAw==")),
        ("ArrayOfString", "<string/> <string>b</string>", json!(["", "b"])),
        ("ArrayOfDouble", "", json!([])),
        (
            "ArrayOfAnyType",
            r#"<anyType i:type="int">1</anyType><anyType i:type="boolean">0</anyType>"#,
            json!([1, false]),
        ),
    ];
    for (kind, content, expected) in cases {
        assert_eq!(value(kind, content), expected, "{kind} {content}");
    }
    let absent = [
        ("double", "INF"),
        ("double", "NaN"),
        ("double", ""),
        ("int", "1.5"),
        ("unsignedByte", "256"),
        ("long", "9223372036854775808"),
        ("dateTime", "soon"),
        ("string\" i:nil=\"true", ""),
        ("ArrayOfInt", "<int>1</int><int>x</int>"),
        ("ArrayOfInt", "1 2"),
    ];
    for (kind, content) in absent {
        assert_eq!(value(kind, content), json!(null), "{kind} {content}");
    }
}

#[test]
fn an_array_that_is_too_long_costs_only_its_own_item() {
    let long = format!(r#"<Items><Value i:type="ArrayOfInt">{}</Value></Items>"#, "<int>1</int>".repeat(70_000));
    let run = Xmlda.feed([read(&format!("{long}<Items><Value>a</Value></Items>")).as_bytes()]);
    assert_eq!((&run.items[1]["value"], &run.items[2]["value"], run.error), (&json!(null), &json!("a"), None));
}

#[test]
fn folders_properties_and_subscriptions_are_read() {
    let browse = r#"<n:BrowseResponse MoreElements="1" ContinuationPoint=" 2"><n:Elements Name="B" ItemPath="p" ItemName="A.B" IsItem="true"/></n:BrowseResponse>"#;
    let items = Xmlda.items(soap(browse));
    assert_eq!((&items[0]["more"], &items[0]["continuation"]), (&json!(true), &json!(" 2")));
    let element =
        json!({"item": "element", "path": "p", "name": "A.B", "title": "B", "is_item": true, "has_children": false});
    assert_eq!(items[1], element);

    let properties = r#"<GetPropertiesResponse><PropertyLists ItemName="A">
        <Properties Name="n:dataType"><Value>n:ArrayOfUnsignedLong</Value></Properties>
        <Properties Name="accessRights"><Value>readable</Value></Properties>
        <Properties Name="description" ResultID="E_INVALIDPID"><Value>-</Value></Properties>
        <Properties Name="engineeringUnits"><Value>bar</Value></Properties></PropertyLists></GetPropertiesResponse>"#;
    let expected = json!({"item": "properties", "path": "", "name": "A", "data_type": "ArrayOfUnsignedLong",
        "is_read_only": true, "description": null, "unit": "bar"});
    assert_eq!(Xmlda.items(soap(properties))[1], expected);

    let subscribe = r#"<SubscribeResponse ServerSubHandle="s"><RItemList><Items><ItemValue ClientItemHandle="4" ResultID="S_CLAMP"/></Items></RItemList></SubscribeResponse>"#;
    let items = Xmlda.items(soap(subscribe));
    assert_eq!(
        [&items[0]["subscription"], &items[1]["handle"], &items[1]["error"]],
        [&json!("s"), &json!("4"), &json!(null)]
    );
}

#[test]
fn faults_of_both_soap_versions_read_alike() {
    let old = "<e:Fault><faultcode>d:E_BUSY</faultcode><faultstring>Later</faultstring></e:Fault>";
    let new = "<e:Fault><e:Code><e:Value>e:Receiver</e:Value><e:Subcode><e:Value>d:E_BUSY</e:Value></e:Subcode></e:Code>\
               <e:Reason><e:Text>Later</e:Text></e:Reason></e:Fault>";
    for fault in [old, new] {
        assert_eq!(Xmlda.items(soap(fault)), json!([{"item": "fault", "code": "E_BUSY", "text": "Later"}]));
    }
}

#[test]
fn what_is_no_reply_is_refused_and_no_entity_is_expanded() {
    let cases = [
        ("<html/>".to_owned(), "at byte 0: expected a SOAP envelope"),
        (soap(""), "response"),
        (soap("<AddResponse/>"), "response"),
        (soap("<ReadResponse/><ReadResponse/>"), "end of the SOAP body"),
        (format!("<!DOCTYPE e [<!ENTITY a 'b'>]>{}", read("")), "DTD"),
        (read("<Items><Value>&a;</Value></Items>"), "predefined entity"),
        (read(&"<Items>".repeat(40)), "depth 32"),
    ];
    for (input, cause) in cases {
        assert!(Xmlda.error(&input).contains(cause), "{input}");
    }
}

fn written(scalar: Scalar, is_array: bool, value: Value) -> Result<String, String> {
    let request = Request::write(0, &ItemId::new("", "A"), Type { scalar, is_array }, &value);
    let body = text(request.map_err(|error| error.to_string())?.encode());
    Ok(body[body.find("<Value").unwrap()..body.find("</Items>").unwrap()].to_owned())
}

#[test]
fn what_is_written_reads_back_the_same() {
    let cases = [
        (Scalar::UnsignedLong, false, Value::Integer(u64::MAX.into())),
        (Scalar::Double, false, Value::Number(-1e-7)),
        (Scalar::String, false, Value::Text("</Value>\r\n& \"".into())),
        (Scalar::DateTime, false, Value::Time("2025-02-03T04:05:06.7Z".parse().unwrap())),
        (Scalar::Boolean, true, Value::Array(vec![Value::Boolean(true), Value::Boolean(false)])),
    ];
    for (scalar, is_array, value) in cases {
        let element = written(scalar, is_array, value.clone()).unwrap();
        assert_eq!(Xmlda.column("value", read(&format!("<Items>{element}</Items>")))[1], json!(value));
    }
}

#[test]
fn a_value_that_does_not_fit_its_type_is_never_sent() {
    assert!(written(Scalar::Byte, false, Value::Integer(128)).unwrap_err().contains("-128 to 127"));
    assert!(written(Scalar::UnsignedInt, true, Value::Array(vec![Value::Integer(-1)])).is_err());
    assert!(written(Scalar::Float, false, Value::Number(1e39)).is_err());
    assert!(written(Scalar::String, false, Value::Text("\0".into())).is_err());
    assert!(written(Scalar::Double, false, Value::Text("1".into())).is_err());
    assert!(written(Scalar::Int, true, Value::Integer(1)).is_err());
}

#[test]
fn names_stay_text_in_a_request() {
    let id = ItemId::new("a\"b", "<c>\n");
    let request = Request::subscribe([(3, &id)], Duration::from_secs(1), Duration::MAX);
    let body = text(request.encode());
    assert!(body.contains(r#"<Items ItemPath="a&quot;b" ItemName="&lt;c&gt;&#10;" ClientItemHandle="3"/>"#), "{body}");
    assert!(body.contains(r#"SubscriptionPingRate="2147483647""#));
    assert_eq!(request.soap_action(), "\"http://opcfoundation.org/webservices/XMLDA/1.0/Subscribe\"");
}
