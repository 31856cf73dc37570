//! One connection, from the handshake to the close, and the limits that hold on it.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::Router;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

const MAX_HEADERS: usize = 16 << 10;
/// The most of a body that one read takes in. Memory for uploads is a small multiple of it.
const BUFFER: usize = 64 << 10;
/// For the handshake, and for each request's headers, the wait for the request included.
const HEADER_TIME: Duration = Duration::from_secs(30);
const LINGER: Duration = Duration::from_secs(5);
const TLS_HANDSHAKE: u8 = 0x16;

const BUSY: &str = "HTTP/1.1 503 Service Unavailable\r\ncoffer-protocol: 1\r\ncoffer-error: busy\r\n\
    connection: close\r\ncontent-length: 21\r\n\r\ntoo many connections\n";
const USE_TLS: &str = "HTTP/1.1 400 Bad Request\r\ncoffer-protocol: 1\r\ncoffer-error: malformed\r\n\
    connection: close\r\ncontent-length: 35\r\n\r\nthis port speaks TLS; use https://\n";

#[derive(Clone)]
pub(super) struct Connections {
    pub router: Router,
    pub tls: Option<TlsAcceptor>,
    pub idle_timeout: Duration,
    pub stopping: CancellationToken,
}

impl Connections {
    pub(super) async fn serve(self, socket: TcpStream, peer: SocketAddr) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let mut socket = Watched { socket, limit: self.idle_timeout, blocked: None };
        let Some(tls) = &self.tls else { return self.speak(socket, peer).await };
        let (patience, mut first) = (self.header_time(), [0]);
        timeout(patience, socket.socket.peek(&mut first)).await??;
        if first != [TLS_HANDSHAKE] {
            socket.write_all(USE_TLS.as_bytes()).await?;
            return self.linger(socket).await;
        }
        self.speak(timeout(patience, tls.accept(socket)).await??, peer).await
    }

    /// Costs no task and no handshake, so a flood cannot make it slow.
    pub(super) fn turn_away(&self, socket: TcpStream) {
        if let (None, Ok(mut socket)) = (&self.tls, socket.into_std()) {
            let _ = io::Write::write(&mut socket, BUSY.as_bytes());
        }
    }

    fn header_time(&self) -> Duration {
        HEADER_TIME.min(self.idle_timeout)
    }

    async fn speak(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        peer: SocketAddr,
    ) -> io::Result<()> {
        let router = TowerToHyperService::new(self.router.clone());
        let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
            request.extensions_mut().insert(peer);
            router.call(request)
        });
        let result = {
            let mut connection = pin!(
                hyper::server::conn::http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(self.header_time())
                    .max_header_size(MAX_HEADERS)
                    .max_buf_size(BUFFER)
                    .serve_connection(TokioIo::new(&mut stream), service)
            );
            match self.stopping.run_until_cancelled(connection.as_mut()).await {
                Some(result) => result,
                None => {
                    connection.as_mut().graceful_shutdown();
                    connection.await
                }
            }
        };
        if result.is_err_and(|error| error.is_timeout()) { Ok(()) } else { self.linger(stream).await }
    }

    /// Closing with a refused upload unread would reset the connection, and the refusal would be lost with it.
    async fn linger(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        let drain = async {
            let _ = stream.shutdown().await;
            let mut waste = vec![0; 16 << 10];
            while stream.read(&mut waste).await? > 0 {}
            Ok(())
        };
        self.stopping.run_until_cancelled(timeout(LINGER, drain)).await.unwrap_or(Ok(Ok(())))?
    }
}

/// A socket whose writes fail once the other side has taken nothing for too long.
struct Watched {
    socket: TcpStream,
    limit: Duration,
    blocked: Option<Pin<Box<Sleep>>>,
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Watched {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let Poll::Ready(result) = Pin::new(&mut self.socket).poll_write_vectored(cx, slices) {
            self.blocked = None;
            return Poll::Ready(result);
        }
        let limit = self.limit;
        ready!(self.blocked.get_or_insert_with(|| Box::pin(sleep(limit))).as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
