//! The pages for browsers, which are part of the binary. They hold no data, and so need no login: they get
//! it by sending statements as any client does.

use http::{HeaderValue, Response, header};

use super::reply::{self, Body};

const HTML: &str = "text/html; charset=UTF-8";
const SCRIPT: &str = "text/javascript; charset=UTF-8";
const PAGES: [(&str, &str, &str); 7] = [
    ("/play", HTML, include_str!("../../web/play.html")),
    ("/dashboard", HTML, include_str!("../../web/dashboard.html")),
    ("/web/style.css", "text/css; charset=UTF-8", include_str!("../../web/style.css")),
    ("/web/common.js", SCRIPT, include_str!("../../web/common.js")),
    ("/web/chart.js", SCRIPT, include_str!("../../web/chart.js")),
    ("/web/play.js", SCRIPT, include_str!("../../web/play.js")),
    ("/web/dashboard.js", SCRIPT, include_str!("../../web/dashboard.js")),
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
