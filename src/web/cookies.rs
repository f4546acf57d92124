//! Cookies, with the attributes that all of Rowfence's have.

use cookie::time::Duration;
use cookie::{Cookie, SameSite};
use poem::Request;
use poem::http::header;

pub(crate) const SESSION: &str = "rowfence_session";

/// The first value of this cookie that is not empty.
pub fn get(request: &Request, name: &str) -> Option<String> {
    let lines = request.headers().get_all(header::COOKIE).iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
    let mut cookies = lines.flat_map(Cookie::split_parse).flatten();
    cookies.find(|cookie| cookie.name() == name && !cookie.value().is_empty()).map(|cookie| cookie.value().to_owned())
}

/// A `Set-Cookie` value that scripts cannot read. Zero seconds remove the cookie.
pub fn set(name: &str, value: &str, seconds: u32, is_secure: bool) -> String {
    let cookie = Cookie::build((name, value)).path("/").max_age(Duration::seconds(seconds.into()));
    cookie.http_only(true).same_site(SameSite::Lax).secure(is_secure).to_string()
}
