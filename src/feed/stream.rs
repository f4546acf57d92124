//! One follower's server-sent events.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use poem::Body;
use serde_json::json;
use tokio::time::{Instant, timeout_at};

use super::api::ChangePage;
use super::watcher::Listener;
use super::{Change, Cursor, Reading};
use crate::error::Problem;

/// Shorter than the time after which a proxy closes a quiet connection.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(15);
/// A stream ends with a new cursor after this, so that a quiet one's cursor never grows too old.
const LIFETIME: Duration = Duration::from_secs(12 * 3600);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

pub struct Follower {
    listener: Listener,
    cursor: Cursor,
    ends_at: Instant,
    has_ended: bool,
}

impl Follower {
    pub fn stream(listener: Listener, first: Reading) -> Body {
        let follower = Self { listener, cursor: first.cursor, ends_at: Instant::now() + LIFETIME, has_ended: false };
        let opening = format!("retry: {}\n{}", RETRY_INTERVAL.as_millis(), follower.event(first.changes));
        let events = stream::unfold(follower, async |mut follower| Some((follower.next().await?, follower)));
        Body::from_bytes_stream(stream::iter([opening]).chain(events).map(Ok::<_, std::io::Error>))
    }

    /// A reading that finds nothing sends nothing, and moves no heartbeat. Either would tell of others' changes.
    async fn next(&mut self) -> Option<String> {
        let heartbeat = Instant::now() + HEARTBEAT_INTERVAL;
        while !self.has_ended {
            let is_last = Instant::now() > self.ends_at;
            if Instant::now() > heartbeat || !is_last && timeout_at(heartbeat, self.listener.woken()).await.is_err() {
                return Some(":\n\n".to_owned());
            } else if self.listener.is_closed() {
                break;
            }
            // Boxed, so that an idle stream does not carry the room for a query.
            match Box::pin(self.listener.read(&self.cursor)).await {
                Ok(reading) => {
                    self.cursor.clone_from(&reading.cursor);
                    self.has_ended = is_last;
                    if is_last || !reading.changes.is_empty() {
                        return Some(self.event(reading.changes.clone()));
                    }
                }
                Err(problem) if problem.status.is_server_error() || problem.status == 429 => {
                    tokio::time::sleep(RETRY_INTERVAL).await;
                    self.listener.wake();
                }
                Err(Problem { status, code, detail, .. }) => {
                    self.has_ended = true;
                    let problem = json!({"status": status.as_u16(), "code": code, "detail": detail});
                    return Some(format!("event: end\ndata: {problem}\n\n"));
                }
            }
        }
        None
    }

    fn event(&self, changes: Vec<Change>) -> String {
        let page = ChangePage { changes, cursor: self.cursor.text.clone() };
        format!("id: {}\ndata: {}\n\n", page.cursor, json!(page))
    }
}
