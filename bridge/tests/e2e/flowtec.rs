//! Uploaded FlowTec reports, end to end.

use serde_json::json;

use crate::rig::{Http, Site};

fn report(object: &str, rows: &str) -> String {
    format!(
        "--a$b\r\nContent-Disposition: form-data; \"r\"; filename=\"r\"\r\n\r\n{object}\r\n\r\nv001\r\n n1\r\n{rows}--a$b--\r\n"
    )
}

#[tokio::test]
async fn a_report_reaches_its_own_station_once_even_across_a_restart() {
    let station = |name| format!("[devices.{name}]\nkind = 'flowtec'\nobject = '{name}'\ntimezone = 'Asia/Omsk'\n");
    let mut site = Site::start(&(station("forge") + &station("mill"))).await;
    site.mqtt.status("mill", "online").await;
    let web = Http::to(site.web_port);
    let upload = async |object, rows| web.send("POST", "/WebUser/FlowTec.txt", &report(object, rows)).await;
    let rows = "  03.02.25 7 Polnyj 1.5 2 3 4\r\n  03.02.25 8 Polnyj 2.5 2 3 4\r\n";
    assert_eq!(upload("Mill", rows).await.status, 200);
    site.mqtt.expect("mill/value/v001/n1/value", json!({"value": 2.5, "time": "2025-02-03T02:00:00.000Z"})).await;
    site.mqtt.value("mill/history/v001/n1/value", 2.5).await;

    let refused = upload("Mill", "  03.02.25 9 Polnyj 9 2 3 4\r\n  03.02.25 10 Polnyj x\r\n").await;
    assert!(refused.status == 400 && refused.body.contains("line 6"), "{}", refused.body);
    assert_eq!(upload("Quarry", rows).await.status, 404);

    site.bridge.kill();
    site.bridge.start();
    assert_eq!(upload("Mill", rows).await.status, 200);
    assert_eq!(web.get("/api/mill/value/v001/n1/value").await.json()["value"], 2.5);
    assert_eq!(site.count("chunks"), 1);
    assert_eq!(site.mqtt.all("forge/value/v001/n1/value").len(), 0);
}

#[cfg(unix)]
#[tokio::test]
async fn a_report_that_spans_a_reload_meets_the_new_driver_and_the_new_users() {
    let site = Site::start("[devices.mill]\nkind = 'flowtec'\nobject = 'mill'\n").await;
    site.mqtt.status("mill", "online").await;
    let web = Http::to(site.web_port);
    let upload_across = async |edit, row| {
        let reload = async {
            // By its answer, the head before it has been read.
            web.get("/healthz").await;
            site.bridge.edit("", edit);
            site.bridge.reload().await
        };
        web.send_after(reload, "POST", "/WebUser/FlowTec.txt", &report("mill", row)).await.status
    };
    assert_eq!(upload_across("timeout = '2s'\n", "  03.02.25 8 Polnyj 200 2 3 4\r\n").await, 200);
    assert_eq!(upload_across("", "  03.02.25 7 Polnyj 100 2 3 4\r\n").await, 200);
    assert_eq!(web.get("/api/mill/value/v001/n1/value").await.json()["value"], 200.0);
    assert_eq!(upload_across("[users.anna]\npassword = 'pw'", "  03.02.25 9 Polnyj 300 2 3 4\r\n").await, 401);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_report_is_taken_in_1970_and_is_still_shown_after_the_time_sync() {
    let mut site = Site::prepare("[devices.mill]\nkind = 'flowtec'\nobject = 'mill'\n").await;
    site.bridge.host.set_clock_offset(jiff::SignedDuration::from_secs(100 - jiff::Timestamp::now().as_second()));
    site.bridge.start();
    site.mqtt.status("mill", "online").await;
    let body = report("mill", "  03.02.25 8 Polnyj 2.5 2 3 4\r\n");
    assert_eq!(Http::to(site.web_port).send("POST", "/WebUser/FlowTec.txt", &body).await.status, 200);
    let topic = "mill/value/v001/n1/value";
    let shown = json!({"value": 2.5, "quality": "good", "time": "2025-02-03T08:00:00.000Z"});
    site.mqtt.expect(topic, shown.clone()).await;
    site.bridge.host.set_clock_offset(jiff::SignedDuration::ZERO);
    crate::rig::eventually("it is published again", || site.mqtt.all(topic).len() > 1).await;
    site.mqtt.expect(topic, shown).await;
}
