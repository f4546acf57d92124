//! An endpoint for webhooks, on loopback.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use poem::http::HeaderMap;
use poem::listener::{Acceptor, Listener, TcpListener};
use poem::{Request, Response};
use tokio::sync::mpsc;

use super::*;

pub const ALLOW_LOOPBACK: [&str; 2] = ["--fetch-allow", "127.0.0.1"];
/// As a status, it has the endpoint never answer.
pub const HANG: u16 = 0;

pub struct Receiver {
    pub url: String,
    statuses: Arc<Mutex<VecDeque<u16>>>,
    pub deliveries: mpsc::UnboundedReceiver<Delivery>,
}

pub struct Delivery {
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Receiver {
    pub async fn start() -> Self {
        let (statuses, (sender, deliveries)) = (Arc::<Mutex<VecDeque<u16>>>::default(), mpsc::unbounded_channel());
        let next_statuses = statuses.clone();
        let endpoint = poem::endpoint::make(move |mut request: Request| {
            let (sender, status) = (sender.clone(), next_statuses.lock().unwrap().pop_front().unwrap_or(204));
            async move {
                let body = request.take_body().into_vec().await.unwrap();
                sender.send(Delivery { headers: request.headers().clone(), body }).ok();
                if status == HANG {
                    std::future::pending::<()>().await;
                }
                Response::builder().status(status.try_into().unwrap()).header("location", "/moved").finish()
            }
        });
        let acceptor = TcpListener::bind("127.0.0.1:0").into_acceptor().await.unwrap();
        let url = format!("http://{}/hook", acceptor.local_addr()[0].as_socket_addr().unwrap());
        tokio::spawn(poem::Server::new_with_acceptor(acceptor).run(endpoint));
        Self { url, statuses, deliveries }
    }

    /// A new endpoint with a webhook for a customer's orders. Gives the webhook's path and its secret too.
    pub async fn subscribed(http: &Client) -> (Self, String, String) {
        let receiver = Self::start().await;
        let reply = http.post("/webhooks", json!({"url": receiver.url, "resources": [ORDERS]})).await;
        (receiver, reply.header("location").to_owned(), text(&reply.is(201)["secret"]))
    }

    /// The statuses of its next answers. After those it answers 204.
    pub fn answer(&self, statuses: &[u16]) {
        self.statuses.lock().unwrap().extend(statuses);
    }

    pub async fn next(&mut self) -> Delivery {
        let next = tokio::time::timeout(std::time::Duration::from_secs(60), self.deliveries.recv());
        next.await.expect("a delivery comes").unwrap()
    }
}

impl Delivery {
    pub fn id(&self) -> &str {
        self.headers["webhook-id"].to_str().unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    pub fn changes(&self) -> Vec<String> {
        lines(&self.json()["data"]["changes"])
    }

    /// By the specification's own library.
    pub fn is_signed_with(&self, secret: &str) -> bool {
        standardwebhooks::Webhook::new(secret).unwrap().verify(&self.body, &self.headers).is_ok()
    }
}

/// Waits until the log shows this of a delivery, and gives its entry.
pub async fn logged(http: &Client, id: &str, field: &str, value: Value) -> Value {
    eventually("the attempt is logged", async || {
        Some(http.get(&format!("/webhook-deliveries/{id}")).await.is(200)).filter(|entry| entry[field] == value)
    })
    .await
}
