//! What each path answers. No page repeats anything from the request.

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use hyper::{Method, Response, StatusCode};

use crate::export::Metrics;

const TEXT: &str = "text/plain; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";
const EXPOSITION: &str = "text/plain; version=0.0.4; charset=utf-8";

// The links are relative, so that they hold behind a reverse proxy.
const LANDING: &str = concat!(
    r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<title>tapdiff</title>
<body style="font-family: system-ui, sans-serif; margin: 2em">
<h1>tapdiff</h1>
<p>Passive packet-loss monitor, version "#,
    env!("CARGO_PKG_VERSION"),
    r#".</p>
<ul>
<li><a href="metrics">/metrics</a>: for Prometheus to scrape</li>
<li><a href="-/healthy">/-/healthy</a>: whether the process answers</li>
<li><a href="-/ready">/-/ready</a>: whether measuring has begun</li>
</ul>
</body>
</html>
"#
);

type Page = Response<Full<Bytes>>;

pub(super) fn respond(method: &Method, path: &str, metrics: &Metrics) -> Page {
    if method != Method::GET && method != Method::HEAD {
        let mut refusal = page(StatusCode::METHOD_NOT_ALLOWED, TEXT, "use GET\n");
        refusal
            .headers_mut()
            .insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return refusal;
    }
    match path {
        "/" => page(StatusCode::OK, HTML, LANDING),
        "/metrics" => match metrics.scrape() {
            Ok(scrape) => page(StatusCode::OK, EXPOSITION, scrape),
            Err(error) => page(StatusCode::INTERNAL_SERVER_ERROR, TEXT, error.to_string()),
        },
        "/-/healthy" => page(StatusCode::OK, TEXT, "healthy\n"),
        "/-/ready" if metrics.is_ready() => page(StatusCode::OK, TEXT, "ready\n"),
        "/-/ready" => page(StatusCode::SERVICE_UNAVAILABLE, TEXT, "not ready\n"),
        _ => page(StatusCode::NOT_FOUND, TEXT, "not found; try /metrics\n"),
    }
}

fn page(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Page {
    let mut page = Response::new(Full::new(body.into()));
    *page.status_mut() = status;
    let headers = page.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    page
}
