//! The console's files, which are built into the binary.

use std::borrow::Cow;

use axum::extract::Path;
use axum::http::header;
use axum::response::IntoResponse;

use super::reply::{Problem, Reply};

macro_rules! files {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("console/", $name)))),*] };
}

const FILES: &[(&str, &str)] = files![
    "index.html",
    "style.css",
    "icon.svg",
    "main.js",
    "api.js",
    "stream.js",
    "dom.js",
    "text.js",
    "login.js",
    "devices.js",
    "outputs.js",
    "points.js",
    "point.js",
    "plot.js",
    "events.js",
    "commands.js",
    "breath.js",
    "trace.js"
];

pub async fn index() -> Reply {
    file(Path("index.html".into())).await
}

pub async fn file(Path(name): Path<String>) -> Reply {
    let &(name, built_in) = FILES
        .iter()
        .find(|(known, _)| *known == name)
        .ok_or_else(|| Problem::unknown("the console has no such file"))?;
    // So that work on the console needs no build after each edit.
    let folder = std::env::var_os("FIELDBRIDGE_CONSOLE").filter(|_| cfg!(debug_assertions));
    let edited = folder.and_then(|folder| std::fs::read_to_string(std::path::Path::new(&folder).join(name)).ok());
    let content_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Ok(([(header::CONTENT_TYPE, content_type)], edited.map_or(Cow::Borrowed(built_in), Cow::Owned)).into_response())
}
