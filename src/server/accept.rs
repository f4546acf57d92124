//! The accept loop. It is ours and not Poem's, because Poem's waits for ever on a client that never ends its
//! headers or never reads its answer. Poem's idle timeout does not help: each byte that a client sends resets it.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use http_body_util::BodyExt;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use poem::Endpoint;
use poem::http::uri::Scheme;
use poem::web::{LocalAddr, RemoteAddr};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::Rowfence;

const DRAIN_TIMEOUT: Duration = Duration::from_secs(20);

/// Serves until `shutdown` completes, then lets the requests under way finish.
pub async fn serve(listener: TcpListener, app: Rowfence, client_timeout: Duration, shutdown: impl Future<Output = ()>) {
    let (stopping, mut shutdown) = (watch::Sender::new(()), pin!(shutdown));
    loop {
        tokio::select! {
            () = &mut shutdown => break,
            accepted = listener.accept() => match accepted {
                Ok((stream, peer)) => drop(tokio::spawn(serve_connection(stream, peer, app.clone(), client_timeout, stopping.subscribe()))),
                Err(error) => {
                    // Most likely there is no file descriptor left, and trying at once would only spin.
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            },
        }
    }
    drop(listener);
    stopping.send_replace(());
    if tokio::time::timeout(DRAIN_TIMEOUT, stopping.closed()).await.is_err() {
        tracing::warn!(connections = stopping.receiver_count(), "stopping with requests under way");
    }
}

async fn serve_connection(
    stream: TcpStream,
    peer: SocketAddr,
    app: Rowfence,
    client_timeout: Duration,
    mut stopping: watch::Receiver<()>,
) {
    // Without this, the end of a streamed body waits on an ACK.
    let Ok(local) = stream.set_nodelay(true).and_then(|()| stream.local_addr()) else { return };
    let timer = IdleTimer(Arc::new(Mutex::new(Progress { in_flight: 0, is_blocked: false, at: Instant::now() })));
    let service = hyper::service::service_fn(|request| {
        let (app, in_flight) = (app.clone(), InFlight::new(&timer));
        let request = (request, LocalAddr(local.into()), RemoteAddr(peer.into()), Scheme::HTTP).into();
        Box::pin(async move {
            let response = hyper::Response::from(app.get_response(request).await);
            // The closure keeps `in_flight` for as long as the body lives, since an export may be slow to make.
            Ok::<_, Infallible>(response.map(|body| {
                body.map_err(move |error| {
                    let _ = &in_flight;
                    error
                })
            }))
        })
    });
    let builder = Builder::new(TokioExecutor::new());
    let mut connection = pin!(builder.serve_connection(TokioIo::new(Socket { stream, timer: timer.clone() }), service));
    let mut stalled = pin!(timer.expired(client_timeout));
    loop {
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = &mut stalled => return,
            Ok(()) = stopping.changed() => connection.as_mut().graceful_shutdown(),
        }
    }
}

struct Progress {
    /// Responses that are being made or sent.
    in_flight: usize,
    /// Whether the client has yet to take what was last written.
    is_blocked: bool,
    /// When the client connected or last read bytes. Bytes that it sends do not count, or one a minute would
    /// keep the connection open.
    at: Instant,
}

#[derive(Clone)]
struct IdleTimer(Arc<Mutex<Progress>>);

impl IdleTimer {
    fn progress(&self) -> MutexGuard<'_, Progress> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn expired(&self, client_timeout: Duration) {
        loop {
            let waited = match &*self.progress() {
                Progress { in_flight: 1.., is_blocked: false, .. } => Duration::ZERO,
                Progress { at, .. } => at.elapsed(),
            };
            let Some(left) = client_timeout.checked_sub(waited) else { return };
            tokio::time::sleep(left).await;
        }
    }

    fn record_write(&self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        let mut progress = self.progress();
        if written.is_ready() || !progress.is_blocked {
            progress.at = Instant::now();
        }
        progress.is_blocked = written.is_pending();
        written
    }
}

struct InFlight(IdleTimer);

impl InFlight {
    fn new(timer: &IdleTimer) -> Self {
        timer.progress().in_flight += 1;
        Self(timer.clone())
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let mut progress = self.0.progress();
        progress.in_flight -= 1;
        if !progress.is_blocked {
            progress.at = Instant::now();
        }
    }
}

struct Socket {
    stream: TcpStream,
    timer: IdleTimer,
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.timer.record_write(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
