//! The page's files, built into the program.

use axum::http::header::CONTENT_TYPE;
use axum::http::{Method, StatusCode, Uri};
use axum::response::IntoResponse;

use super::guard::Refusal;

macro_rules! files {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("../../assets/", $name)))),*] };
}

const FILES: &[(&str, &str)] = files![
    "index.html",
    "icon.svg",
    "page.css",
    "panels.css",
    "api.js",
    "axes.js",
    "backends.js",
    "change.js",
    "chart.js",
    "charts.js",
    "dom.js",
    "fleet.js",
    "format.js",
    "health.js",
    "main.js",
    "panels.js",
    "widgets.js",
];

pub async fn serve(method: Method, uri: Uri) -> Result<impl IntoResponse, Refusal> {
    let wanted = match uri.path() {
        "/" => Some("index.html"),
        path => path.strip_prefix('/'),
    };
    let file = FILES.iter().find(|(name, _)| Some(*name) == wanted);
    let file = file.filter(|_| matches!(method, Method::GET | Method::HEAD));
    let (name, text) = file.ok_or(Refusal::new(StatusCode::NOT_FOUND, "There is no such page."))?;
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Ok(([(CONTENT_TYPE, kind)], *text))
}
