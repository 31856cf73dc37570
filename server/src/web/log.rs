//! The log: one JSON object a line, on standard error. A reader that falls behind loses lines, and never
//! holds up a request.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::Write;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Instant;

use axum::extract::{Request, State};
use axum::http::HeaderMap;
use axum::http::header::CONTENT_LENGTH;
use axum::middleware::Next;
use axum::response::Response;
use coffer_common::protocol::printable;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::{Refused, Shared};

const BACKLOG: usize = 4096;
/// What nginx logs for a client that left before its reply.
const CLIENT_LEFT: u16 = 499;

pub(super) struct Log {
    lines: SyncSender<String>,
    backlog: Arc<AtomicU64>,
    lost: AtomicU64,
    requests: bool,
    replies: Mutex<BTreeMap<u16, u64>>,
}

/// Filled with the account's name once its password has been checked.
#[derive(Clone, Default)]
pub(super) struct LoggedIn(pub Arc<OnceLock<String>>);

impl Log {
    pub(super) fn start(requests: bool) -> Self {
        let (lines, queue) = sync_channel::<String>(BACKLOG);
        let backlog = Arc::new(AtomicU64::new(0));
        let waiting = backlog.clone();
        std::thread::spawn(move || {
            for line in queue {
                let _ = std::io::stderr().write_all(line.as_bytes());
                waiting.fetch_sub(1, Ordering::Relaxed);
            }
        });
        Self { lines, backlog, lost: AtomicU64::new(0), requests, replies: Mutex::default() }
    }

    pub(super) fn notice(&self, message: impl Display) {
        self.write(json!({ "event": "notice", "message": message.to_string() }));
    }

    pub(super) fn error(&self, message: impl Display) {
        self.write(json!({ "event": "error", "message": message.to_string() }));
    }

    pub(super) fn replies(&self) -> BTreeMap<u16, u64> {
        self.replies.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) async fn drained(&self) {
        while self.backlog.load(Ordering::Relaxed) > 0 {
            tokio::time::sleep(std::time::Duration::from_millis(2)).await;
        }
    }

    fn write(&self, mut event: Value) {
        event["time"] = format!("{:.3}", Timestamp::now()).into();
        let lost = self.lost.swap(0, Ordering::Relaxed);
        if lost > 0 {
            event["lines_lost"] = lost.into();
        }
        self.backlog.fetch_add(1, Ordering::Relaxed);
        if self.lines.try_send(format!("{event}\n")).is_err() {
            self.backlog.fetch_sub(1, Ordering::Relaxed);
            self.lost.fetch_add(lost + 1, Ordering::Relaxed);
        }
    }
}

/// Written when dropped, so that a request is logged even if its client leaves.
struct Line {
    app: Shared,
    event: Value,
    start: Instant,
    status: u16,
    user: LoggedIn,
}

impl Drop for Line {
    fn drop(&mut self) {
        let log = &self.app.log;
        *log.replies.lock().unwrap_or_else(PoisonError::into_inner).entry(self.status).or_default() += 1;
        if log.requests || self.event.get("message").is_some() {
            self.event["status"] = self.status.into();
            self.event["user"] = self.user.0.get().cloned().into();
            self.event["ms"] = (self.start.elapsed().as_millis() as u64).into();
            log.write(self.event.take());
        }
    }
}

pub(super) async fn requests(State(app): State<Shared>, mut request: Request, next: Next) -> Response {
    let length = |headers: &HeaderMap| headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse::<u64>().ok();
    let event = json!({
        "event": "request",
        "peer": request.extensions().get::<SocketAddr>().map(|peer| peer.ip().to_canonical()),
        "method": format!("{:.16}", request.method().as_str()),
        "path": format!("{:.200}", printable(request.uri().path())),
        "bytes_in": length(request.headers()),
    });
    let mut line = Line { app, event, start: Instant::now(), status: CLIENT_LEFT, user: LoggedIn::default() };
    request.extensions_mut().insert(line.user.clone());
    let response = next.run(request).await;
    line.status = response.status().as_u16();
    line.event["bytes_out"] = length(response.headers()).into();
    if let Some(refused) = response.extensions().get::<Refused>() {
        line.event["error"] = refused.refusal.code().into();
        if let Some(detail) = &refused.detail {
            line.event["message"] = detail.as_str().into();
        }
    }
    response
}
