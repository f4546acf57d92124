use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, watch};

/// Sits between a client and the tests' Postgres. It records what the client sends, and can hold
/// back the answers.
pub struct Relay {
    pub url: String,
    sent: Arc<Mutex<Vec<u8>>>,
    holding: watch::Sender<bool>,
}

impl Relay {
    pub async fn to(url: &str) -> Self {
        let target = url.split(['@', '/']).find(|part| part.starts_with("127.0.0.1")).unwrap().to_owned();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = url.replace(&target, &listener.local_addr().unwrap().to_string());
        let relay = Self { url, sent: Arc::default(), holding: watch::Sender::new(false) };
        let (sent, holding) = (relay.sent.clone(), relay.holding.subscribe());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let (mut from_client, mut to_client) = client.into_split();
                let (mut from_server, mut to_server) = TcpStream::connect(&target).await.unwrap().into_split();
                let (sent, mut holding) = (sent.clone(), holding.clone());
                tokio::spawn(async move {
                    let mut buffer = [0; 8192];
                    while let Ok(length @ 1..) = from_client.read(&mut buffer).await {
                        sent.lock().await.extend(&buffer[..length]);
                        let _ = to_server.write_all(&buffer[..length]).await;
                    }
                });
                tokio::spawn(async move {
                    let mut buffer = [0; 8192];
                    while let Ok(length @ 1..) = from_server.read(&mut buffer).await {
                        let _ = holding.wait_for(|holding| !holding).await;
                        let _ = to_client.write_all(&buffer[..length]).await;
                    }
                });
            }
        });
        relay
    }

    /// Holds back answers, and forgets what was sent so far.
    pub async fn hold(&self) {
        self.holding.send_replace(true);
        self.sent.lock().await.clear();
    }

    pub fn release(&self) {
        self.holding.send_replace(false);
    }

    pub async fn has_carried(&self, words: &str) -> bool {
        String::from_utf8_lossy(&self.sent.lock().await).contains(words)
    }
}
