//! The pages for browsers, which are part of the binary. They hold no data, and so need no login: they get
//! it by sending statements as any client does.

use http::{HeaderValue, Response, header};

use super::reply::{self, Body};

const HTML: &str = "text/html; charset=UTF-8";
const SCRIPT: &str = "text/javascript; charset=UTF-8";
const PAGES: [(&str, &str, &str); 22] = [
    ("/", HTML, include_str!("../../web/index.html")),
    ("/play", HTML, include_str!("../../web/play.html")),
    ("/dashboard", HTML, include_str!("../../web/dashboard.html")),
    ("/web/style.css", "text/css; charset=UTF-8", include_str!("../../web/style.css")),
    ("/web/caches.js", SCRIPT, include_str!("../../web/caches.js")),
    ("/web/chart.js", SCRIPT, include_str!("../../web/chart.js")),
    ("/web/connection.js", SCRIPT, include_str!("../../web/connection.js")),
    ("/web/dashboard.js", SCRIPT, include_str!("../../web/dashboard.js")),
    ("/web/dom.js", SCRIPT, include_str!("../../web/dom.js")),
    ("/web/editor.js", SCRIPT, include_str!("../../web/editor.js")),
    ("/web/grid.js", SCRIPT, include_str!("../../web/grid.js")),
    ("/web/history.js", SCRIPT, include_str!("../../web/history.js")),
    ("/web/locate.js", SCRIPT, include_str!("../../web/locate.js")),
    ("/web/login.js", SCRIPT, include_str!("../../web/login.js")),
    ("/web/play.js", SCRIPT, include_str!("../../web/play.js")),
    ("/web/result.js", SCRIPT, include_str!("../../web/result.js")),
    ("/web/run.js", SCRIPT, include_str!("../../web/run.js")),
    ("/web/schema.js", SCRIPT, include_str!("../../web/schema.js")),
    ("/web/series.js", SCRIPT, include_str!("../../web/series.js")),
    ("/web/session.js", SCRIPT, include_str!("../../web/session.js")),
    ("/web/sql.js", SCRIPT, include_str!("../../web/sql.js")),
    ("/web/units.js", SCRIPT, include_str!("../../web/units.js")),
];
/// Nothing comes from elsewhere, and no text that reached a page can run as a script.
const POLICY: &str =
    "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'; base-uri 'none'";

pub fn find(path: &str) -> Option<Response<Body>> {
    let (_, content_type, text) = PAGES.into_iter().find(|(own_path, ..)| *own_path == path)?;
    let mut response = reply::typed(content_type, text);
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    Some(response)
}
