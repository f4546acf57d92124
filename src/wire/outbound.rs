//! Requests that the server makes to others.

use std::time::Duration;

use anyhow::ensure;

/// A client that follows no redirect and gives up after `patience`.
pub fn client(patience: Duration) -> reqwest::ClientBuilder {
    crate::secret::choose_tls_provider();
    reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).timeout(patience).user_agent("Rowfence")
}

pub async fn read_at_most(mut response: reqwest::Response, most: usize) -> anyhow::Result<Vec<u8>> {
    let mut body = Vec::new();
    while let Some(piece) = response.chunk().await.map_err(reqwest::Error::without_url)? {
        ensure!(body.len() + piece.len() <= most, "the answer is over {} KiB", most >> 10);
        body.extend(piece);
    }
    Ok(body)
}
