//! FlowTec reports, bare and wrapped.

use serde_json::json;

use crate::support::{REPORT, UPLOAD, Wire::Flowtec, windows_1251};

#[test]
fn a_report_gives_its_object_and_a_row_for_each_hour() {
    let row = |line, node, hour, status, value, further| json!({"item": "row", "line": line, "node": node, "hour": hour, "status": status, "value": value, "further": further});
    let expected = json!([
        {"item": "report", "object": "Мельница-k010"},
        row(5, "v001/n1", "2025-02-03T04:00:00", "Полный", 120.5, [300.0, 6.0, -1.5]),
        row(8, "v014/n2", "2025-02-03T23:00:00", "Nepolnyj", 0.25, [1.0, 2.0, 3.0]),
    ]);
    assert_eq!(Flowtec.items(REPORT), expected);
}

#[test]
fn wrapping_encoding_and_line_ends_make_no_difference() {
    let part = |text: &str| format!("--b\r\nContent-Disposition: form-data; name=\"f\"; filename=\"r\"\r\n\r\n{text}");
    let field = "--b\r\nContent-Disposition: form-data; name=\"send\"\r\n\r\nUpload\r\n";
    let spellings = [
        UPLOAD.to_owned(),
        REPORT.trim_end().to_owned(),
        REPORT.replace("\r\n", "\n"),
        REPORT.replace("\r\n", "\r"),
        REPORT.replace("v0", "V0").replace(" n", "\tN").replace("120.5", "120,5").replace("02.25", "02.2025"),
        format!("{}--b--", part(REPORT.trim_end())),
        format!("\r\n{field}{}\r\n{field}--b--\r\nepilogue", part(REPORT)),
    ];
    let expected = Flowtec.items(REPORT);
    for spelling in spellings {
        assert_eq!(Flowtec.items(&spelling), expected, "{spelling}");
        assert_eq!(Flowtec.items(windows_1251(&spelling)), expected, "{spelling}");
    }
    assert_eq!(Flowtec.items(format!("{}--b--", part(&format!("\u{feff}{REPORT}")))), expected);
    assert_eq!(Flowtec.items(format!("{0}{0}--b--", part(REPORT))).as_array().unwrap().len(), 6);
}

#[test]
fn an_error_gives_the_line_of_the_report_and_the_cause() {
    let cases = [
        ("03.02.25 4", "30.02.25 4", 5, "a date"),
        (" 23 ", " 24 ", 8, "an hour"),
        ("120.5", "NaN", 5, "field 4"),
        (" -1.5", "", 5, "field 7"),
        (" -1.5", " -1.5 9", 5, "end of the line"),
        (" n2\r\n", "", 7, "a node"),
        ("v001\r\n", "", 3, "a computer"),
        ("Полный", "По\u{1b}лный", 5, "text"),
    ];
    for (good, bad, line, cause) in cases {
        for whole in [REPORT, UPLOAD] {
            let error = Flowtec.error(whole.replace(good, bad));
            assert!(error.contains(&format!("line {line}")) && error.contains(cause), "{bad}: {error}");
        }
    }
}

#[test]
fn what_is_cut_short_or_is_no_report_is_refused() {
    for (input, cause) in [("", "a report"), ("Mill\r\n", "a computer"), ("--b\r\n\r\nfield\r\n--b--", "a report")] {
        assert!(Flowtec.error(input).contains(cause), "{input}");
    }
    assert!(Flowtec.error(UPLOAD.rsplit_once("--a$").unwrap().0).contains("closing multipart boundary"));
    assert!(Flowtec.error("x".repeat(70_000)).contains("64 KiB"));
}
