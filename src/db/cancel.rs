//! Asks Postgres to cancel a statement, and then waits for it to hang up, as libpq does. The driver hangs up first.
//! A pooler may drop the request then, and PgBouncer 1.18 crashes.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::config::Host;
use tokio_postgres::tls::{ChannelBinding, MakeTlsConnect, TlsConnect, TlsStream};
use tokio_postgres::{CancelToken, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

/// `config` has the one host that the statement runs on.
pub async fn cancel(token: CancelToken, config: Config, tls: MakeRustlsConnect) -> anyhow::Result<()> {
    let port = super::hosts::port_of(&config, 0);
    let name = match config.get_hosts().first() {
        Some(Host::Tcp(name)) => name.as_str(),
        _ => "localhost",
    };
    match (config.get_hostaddrs().first(), config.get_hosts().first()) {
        (Some(address), _) => send(token, TcpStream::connect((*address, port)).await?, tls, name).await,
        (None, Some(Host::Unix(folder))) => {
            send(token, UnixStream::connect(folder.join(format!(".s.PGSQL.{port}"))).await?, tls, name).await
        }
        (None, _) => send(token, TcpStream::connect((name, port)).await?, tls, name).await,
    }
}

async fn send<S>(token: CancelToken, socket: S, mut tls: MakeRustlsConnect, host: &str) -> anyhow::Result<()>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let tls = MakeTlsConnect::<Patient<S>>::make_tls_connect(&mut tls, host)?;
    Ok(token.cancel_query_raw(Patient(socket), Patient(tls)).await?)
}

/// A stream whose shutdown waits for the other side's, or a connector that gives such a stream.
struct Patient<T>(T);

impl<S, T: TlsConnect<S, Future: Send + 'static, Stream: 'static, Error: 'static>> TlsConnect<S> for Patient<T> {
    type Stream = Patient<T::Stream>;
    type Error = T::Error;
    type Future = BoxFuture<'static, Result<Self::Stream, T::Error>>;

    fn connect(self, stream: S) -> Self::Future {
        self.0.connect(stream).map_ok(Patient).boxed()
    }
}

impl<S: TlsStream + Unpin> TlsStream for Patient<S> {
    fn channel_binding(&self) -> ChannelBinding {
        self.0.channel_binding()
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Patient<S> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Patient<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    /// A request to cancel has no answer, so a read ends only when the other side has closed.
    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        drop(ready!(self.poll_read(context, &mut ReadBuf::new(&mut [0]))));
        Poll::Ready(Ok(()))
    }
}
