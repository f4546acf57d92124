//! Signs one delivery and posts it.

use std::time::Duration;

use anyhow::Context;
use base64::prelude::{BASE64_STANDARD, Engine};
use ipnet::IpNet;
use jiff::Timestamp;
use reqwest::header::{CONTENT_TYPE, RETRY_AFTER};
use ring::hmac;
use serde_json::json;
use url::Url;
use uuid::Uuid;

use crate::feed::Change;
use crate::web::addresses;

/// Well within a lease, so that no other server sends the same meanwhile.
const TIMEOUT: Duration = Duration::from_secs(15);

pub struct Message<'a> {
    pub id: Uuid,
    pub r#type: &'a str,
    pub created_at: Timestamp,
    pub changes: &'a [Change],
}

#[derive(Default)]
pub struct Attempt {
    pub status: Option<u16>,
    /// None if it arrived.
    pub fault: Option<String>,
    pub retry_after: Option<u16>,
}

/// Posts to one URL, over one connection for as long as that lasts.
pub struct Endpoint {
    url: Url,
    client: reqwest::Client,
}

impl Endpoint {
    pub async fn open(url: &str, allowed: &[IpNet]) -> anyhow::Result<Self> {
        let url = url.parse().context("it is no URL")?;
        let client =
            tokio::time::timeout(TIMEOUT / 3, addresses::client_for(&url, addresses::look_up, allowed, TIMEOUT));
        Ok(Self { client: client.await.context("its name does not resolve")??, url })
    }

    pub fn is_at(&self, url: &str) -> bool {
        url.parse().is_ok_and(|url: Url| url == self.url)
    }

    /// The answer's body is never read, and a redirect is a failure.
    pub async fn post(&self, message: &Message<'_>, secrets: &[Vec<u8>]) -> Attempt {
        let Message { id, r#type, created_at, changes } = message;
        let body = json!({"type": r#type, "timestamp": created_at, "data": {"changes": changes}}).to_string();
        let now = Timestamp::now().as_second();
        let signed = format!("{id}.{now}.{body}");
        let sign = |secret: &Vec<u8>| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), signed.as_bytes());
        let signatures: Vec<_> =
            secrets.iter().map(|secret| format!("v1,{}", BASE64_STANDARD.encode(sign(secret)))).collect();
        let request = (self.client.post(self.url.clone()).header(CONTENT_TYPE, "application/json"))
            .header("webhook-id", id.to_string())
            .header("webhook-timestamp", now)
            .header("webhook-signature", signatures.join(" "));
        match request.body(body).send().await {
            Ok(answer) => Attempt {
                status: Some(answer.status().as_u16()),
                fault: (!answer.status().is_success()).then(|| format!("it answered {}", answer.status())),
                retry_after: answer.headers().get(RETRY_AFTER).and_then(|seconds| seconds.to_str().ok()?.parse().ok()),
            },
            Err(error) if error.is_timeout() => {
                Attempt::failed(format!("it did not answer in {} s", TIMEOUT.as_secs()))
            }
            Err(error) => Attempt::failed(format!("it cannot be reached: {}", anyhow::Error::from(error).root_cause())),
        }
    }
}

impl Attempt {
    pub fn failed(fault: String) -> Self {
        Self { fault: Some(fault), ..Self::default() }
    }
}
