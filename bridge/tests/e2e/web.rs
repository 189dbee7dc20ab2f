//! The HTTP API.

use fieldbridge::sim::ipgate::{COMMAND_KEY, Simulator};
use serde_json::{Value as Json, json};

use crate::rig::{self, Http, Plug, Site, cli, until};

const SETPOINT: &str = "/api/grid/set/ti/0.2.6";

pub fn grid(plug: &Plug) -> String {
    rig::device("grid", "ipgate", plug, &format!("command_key = '{COMMAND_KEY}'\nwritable = ['ti/0.2.6', 'ts/20.1.1']"))
}

async fn online() -> (Simulator, Plug, Site, Http) {
    let gate = Simulator::new(rig::zone());
    gate.state().point("ti/0.2.7").unwrap().name = "Предел \"</b>\" мощности".into();
    let plug = Plug::new(&gate, Simulator::serve);
    let site = Site::start(&grid(&plug)).await;
    site.mqtt.status("grid", "online").await;
    let http = Http::to(site.web_port);
    (gate, plug, site, http)
}

/// Whether `value` has the types and the required members that `schema` promises.
fn conforms(value: &Json, schema: &Json, document: &Json) -> bool {
    let schema = schema["$ref"].as_str().map_or(schema, |path| document.pointer(&path[1..]).unwrap());
    let list = |key: &str| schema[key].as_array().cloned().unwrap_or_default();
    let allows = |kind: &str| schema["type"] == kind || list("type").contains(&kind.into());
    let kind = match value {
        Json::Null => "null",
        Json::Bool(_) => "boolean",
        Json::Number(_) if allows("integer") && value.is_i64() => "integer",
        Json::Number(_) => "number",
        Json::String(_) => "string",
        Json::Array(_) => "array",
        Json::Object(_) => "object",
    };
    let of_member = |key: &str| schema["properties"].get(key).unwrap_or(&schema["additionalProperties"]);
    (schema["type"].is_null() || allows(kind))
        && (schema["enum"].is_null() || list("enum").contains(value))
        && (value.is_null() || list("required").iter().all(|key| value.get(key.as_str().unwrap()).is_some()))
        && value.as_array().into_iter().flatten().all(|item| conforms(item, &schema["items"], document))
        && value.as_object().into_iter().flatten().all(|(key, member)| conforms(member, of_member(key), document))
}

#[tokio::test]
async fn every_operation_answers_as_the_openapi_document_says_and_no_other_does() {
    let (gate, _plug, site, http) = online().await;
    gate.state().record("ts/20.1.1", 3, "Отключен");
    site.mqtt.expect("grid/event/journal", json!({})).await;
    let document = http.get("/api/openapi.json").await.json();
    for (template, operations) in document["paths"].as_object().unwrap() {
        let names = [("{device}", "grid"), ("{point}", "ti/0.2.6"), ("{method}", "ack-ts"), ("{file}", "main.js")];
        let path = names.iter().fold(template.clone(), |path, (name, value)| path.replace(name, value));
        for method in
            ["get", "post", "put", "delete"].into_iter().filter(|&method| (method, &*path) != ("get", "/api/stream"))
        {
            let body = if path.contains("call") { r#"{"ts":"20.1.1"}"# } else { "1" };
            let reply = http.send(&method.to_uppercase(), &path, body).await;
            let Some(operation) = operations.get(method) else {
                assert_eq!(reply.status, 405, "{method} {path}");
                continue;
            };
            let should_work = !["/api/login", "/WebUser/main.js"].contains(&&*path);
            assert!(
                (reply.status == 200) == should_work && reply.header("Content-Length").is_some(),
                "{method} {path}: {}",
                reply.body
            );
            let response = if should_work {
                &operation["responses"]["200"]
            } else {
                &document["components"]["responses"]["Problem"]
            };
            if let Some(content) = response["content"].get("application/json") {
                assert!(conforms(&reply.json(), &content["schema"], &document), "{method} {path}: {}", reply.body);
            }
        }
    }
}

#[tokio::test]
async fn each_verdict_has_its_status() {
    let (gate, mut plug, site, http) = online().await;
    let cases = [
        (SETPOINT, "7,5", 200),
        (SETPOINT, "seven", 400),
        ("/api/grid/set/ti/0.2.7", "1", 403),
        ("/api/grid/set/ti/9.9.9", "1", 404),
        ("/api/other/set/x", "1", 404),
    ];
    for (path, body, status) in cases {
        assert_eq!(http.send("POST", path, body).await.status, status, "{path} {body}");
    }
    assert_eq!(http.send("POST", SETPOINT, &"1".repeat(20_000)).await.status, 413);
    assert_eq!(http.get("/api/grid/value/ti/0.2.6").await.json()["value"], 7.5);
    let part = "--a$@#\r\nContent-Disposition: form-data; \"pole1\"; filename=\"v\"\r\n\r\n6.5";
    assert_eq!(http.send("POST", SETPOINT, &format!("{part}{part}--a$@#--\r\n")).await.status, 400);
    assert_eq!(http.send("POST", SETPOINT, &format!("{part}--a$@#--\r\n")).await.status, 200);
    assert_eq!(gate.state().commands[1]["value"], 6.5);
    let resent = http.with("Idempotency-Key", "one");
    assert_eq!(
        (resent.send("POST", SETPOINT, "8").await.status, resent.send("POST", SETPOINT, "8").await.status),
        (200, 504)
    );
    plug.pull().await;
    site.mqtt.status("grid", "offline").await;
    assert_eq!((http.send("POST", SETPOINT, "1").await.status, gate.state().commands.len()), (503, 3));
    assert!(http.get("/api/devices").await.json()[0]["reason"].as_str().unwrap().contains(&plug.address()));
    for line in [
        "device_online{device=\"grid\"} 0\n",
        "commands_total{device=\"grid\",result=\"ok\"} 3\n",
        "outbox_depth{outbox=\"mqtt\",lane=\"events\"} 0\n",
    ] {
        let has_line = |metrics: String| metrics.contains(line).then_some(()).ok_or(format!("{line} in {metrics}"));
        crate::rig::until(async || has_line(http.get("/metrics").await.body)).await;
    }
}

#[tokio::test]
async fn no_page_of_another_origin_sends_a_command_not_even_through_a_rebound_name() {
    let (gate, _plug, site, http) = online().await;
    let rebound = format!("evil.example:{}", site.web_port);
    let pages = [
        http.with("Origin", "http://evil.example"),
        http.with("Origin", "http://127.0.0.1:1"),
        http.with("Origin", "null"),
        http.with("Sec-Fetch-Site", "same-site"),
        http.with("Host", &rebound).with("Origin", &format!("http://{rebound}")),
    ];
    for page in &pages {
        assert_eq!(page.send("POST", SETPOINT, "1").await.status, 403);
    }
    assert_eq!((pages[4].get("/api/grid/value").await.status, gate.state().commands.len()), (403, 0));
    assert_eq!(
        http.with("Origin", &format!("http://127.0.0.1:{}", site.web_port)).send("POST", SETPOINT, "1").await.status,
        200
    );
}

#[tokio::test]
async fn ticks_follow_the_first_values_and_go_on_while_nothing_changes() {
    let (_gate, _plug, _site, http) = online().await;
    let mut stream = http.stream("/api/stream?point=ti/0.2.7&tick=true").await;
    let mut elapsed = Vec::new();
    for _ in 0..3 {
        stream.wait_for("event: tick\n").await;
        let (_, rest) = stream.text.split_once("event: tick\ndata: ").unwrap();
        let (tick, rest) = rest.split_once('\n').unwrap();
        let tick: Json = serde_json::from_str(tick).unwrap();
        assert!(tick["time"].as_str().unwrap().parse::<jiff::Timestamp>().is_ok());
        elapsed.push(tick["elapsed_ms"].as_u64().unwrap());
        stream.text = rest.to_owned();
    }
    assert!(elapsed.is_sorted() && elapsed[0] < elapsed[2], "{elapsed:?}");
}

#[tokio::test]
async fn points_are_searched_streamed_and_paged_through_time() {
    let (gate, _plug, _site, http) = online().await;
    let found = http.get("/api/points?q=%D0%9F%D0%A0%D0%95%D0%94%D0%95%D0%9B+GRID").await.json();
    assert_eq!(
        (&found["total"], &found["points"][0]["meta"]["label"]),
        (&json!(1), &json!("Предел \"</b>\" мощности"))
    );

    let mut stream = http.stream("/api/stream?point=ti/0.2.7").await;
    let began = jiff::Timestamp::now();
    for value in 1..=3 {
        gate.state().set("ti/0.2.7", value.into());
        stream.wait_for(&format!(r#""point":"ti/0.2.7","value":{value},"#)).await;
    }
    gate.state().record("ts/20.1.1", 3, "=1+1");
    stream.wait_for("event: event\n").await;
    assert!(!stream.text.contains("ti/0.2.6") && !stream.text.contains("event: tick"));

    let first = format!("/api/grid/history/ti/0.2.7?limit=2&from={began}");
    until(async || {
        let (mut values, mut next) = (Vec::new(), Some(first.clone()));
        while let Some(path) = next {
            let page = http.get(&path).await;
            values.extend(page.json().as_array().unwrap().iter().map(|message| message["value"].clone()));
            next = page.header("Link").map(|link| link[1..link.find('>').unwrap()].to_owned());
        }
        (values == [1, 2, 3]).then_some(()).ok_or(format!("{values:?}"))
    })
    .await;
    assert_eq!(http.get(&format!("{first}&before=true")).await.json()[0]["value"], 25);
    assert_eq!(http.get("/api/grid/history/ti/0.2.7?from=-1h&archive=false").await.json().as_array().unwrap().len(), 4);
    assert!(
        http.get("/api/grid/history/ti/0.2.7?from=-1h").await.json().as_array().unwrap().len() > 50,
        "with the gate's archive"
    );
    assert!(http.get("/api/grid/event?format=csv").await.body.contains(",'=1+1\r\n"));
}

#[tokio::test]
async fn a_wire_trace_hides_the_signature_and_is_read_by_decode() {
    let (gate, _plug, _site, http) = online().await;
    assert_eq!(http.get("/api/grid/trace").await.body.lines().count(), 1, "nothing is recorded unasked");
    http.send("POST", "/api/grid/trace", "").await;
    http.send("POST", SETPOINT, "4321.5").await;
    let (trace, hash) =
        (http.get("/api/grid/trace").await.body, gate.state().commands[0]["hash"].as_str().unwrap().to_owned());
    assert!(trace.contains("set-ti") && !trace.contains(&hash));
    assert!(cli(&["decode", "ipgate"], trace.as_bytes()).await.out.contains("4321.5"));
}
