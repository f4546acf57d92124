//! Requests that the server makes to others.

use std::time::Duration;

use anyhow::ensure;

/// A client that follows no redirect and gives up after `timeout`.
pub fn client(timeout: Duration) -> reqwest::ClientBuilder {
    crate::secret::choose_tls_provider();
    reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).timeout(timeout).user_agent("Rowfence")
}

/// The body of an answer, unless it is over `max_bytes`.
pub async fn read_limited(mut response: reqwest::Response, max_bytes: usize) -> anyhow::Result<Vec<u8>> {
    let mut body = Vec::new();
    while let Some(piece) = response.chunk().await.map_err(reqwest::Error::without_url)? {
        ensure!(body.len() + piece.len() <= max_bytes, "the answer is over {} KiB", max_bytes >> 10);
        body.extend(piece);
    }
    Ok(body)
}
