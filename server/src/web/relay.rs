//! The relay. It passes bytes between the two ends of a transfer through a short queue, and stores none:
//! while the queue is full, the upload is not read.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequestParts, Path, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use coffer_common::protocol::Refusal;
use coffer_common::protocol::relay::{End, LAST_HEADER, MAX_FRAME, MAX_UPLOAD, PING, frame};
use coffer_config::server::ServerConfig;
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::upload::Incoming;
use super::{Refused, Shared};
use crate::accounts::Account;

/// Frames that may wait for one end. Each is at most one read from a socket.
const QUEUE: usize = 4;
const TICK: Duration = Duration::from_secs(1);

type Frame = (u8, Bytes);

pub(super) struct Relay {
    transfers: Mutex<HashMap<[u8; 32], Arc<Transfer>>>,
    most: usize,
    expiry: Duration,
}

struct Transfer {
    sender: Party,
    receiver: Party,
    /// The receiver's queue, until it comes.
    unclaimed: Mutex<Option<mpsc::Receiver<Frame>>>,
    why_closed: OnceLock<String>,
    closed: CancellationToken,
}

struct Party {
    account: OnceLock<String>,
    /// What it is to be sent.
    queue: mpsc::Sender<Frame>,
    /// When it was last heard of. Locked during its uploads.
    heard: tokio::sync::Mutex<Instant>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn unknown() -> Refused {
    Refused::new(
        Refusal::Missing,
        "no transfer has this code: it was used, has expired, or is for another server; send again for a new one",
    )
}

impl Relay {
    pub(super) fn new(config: &ServerConfig) -> Self {
        Self { transfers: Mutex::default(), most: config.max_relays, expiry: config.relay_expiry.0 }
    }

    fn open(
        &self,
        Seat { id, account, .. }: Seat,
    ) -> Result<(Arc<Transfer>, mpsc::Receiver<Frame>), Refused> {
        let mut transfers = lock(&self.transfers);
        transfers.retain(|_, transfer| !transfer.closed.is_cancelled());
        let own =
            transfers.values().filter(|transfer| transfer.sender.account.get() == Some(&account)).count();
        if self.most == 0 {
            return Err(Refused::new(Refusal::Forbidden, "the relay is switched off on this server"));
        }
        // One account gets at most a quarter, so that a hacked machine cannot lock the others out.
        if transfers.len() >= self.most || own >= self.most.div_ceil(4) {
            return Err(Refused::new(
                Refusal::Busy,
                "too many transfers are open; let one finish, or stop it",
            ));
        }
        if transfers.contains_key(&id) {
            return Err(Refused::new(Refusal::Exists, "this transfer has a sender already"));
        }
        let party = |queue| Party { account: OnceLock::new(), queue, heard: Instant::now().into() };
        let ((to_sender, frames), (to_receiver, unclaimed)) = (mpsc::channel(QUEUE), mpsc::channel(QUEUE));
        let transfer = Arc::new(Transfer {
            sender: Party { account: account.into(), ..party(to_sender) },
            receiver: party(to_receiver),
            unclaimed: Mutex::new(Some(unclaimed)),
            why_closed: OnceLock::new(),
            closed: CancellationToken::new(),
        });
        transfers.insert(id, transfer.clone());
        Ok((transfer, frames))
    }

    async fn join(&self, seat: Seat) -> Result<(Arc<Transfer>, mpsc::Receiver<Frame>), Refused> {
        let transfer = self.find(&seat.id)?;
        let frames = lock(&transfer.unclaimed).take().ok_or_else(unknown)?;
        *transfer.receiver.heard.lock().await = Instant::now();
        let _ = transfer.sender.queue.try_send((frame::JOINED, Bytes::new()));
        let _ = transfer.receiver.account.set(seat.account);
        Ok((transfer, frames))
    }

    fn find(&self, id: &[u8; 32]) -> Result<Arc<Transfer>, Refused> {
        lock(&self.transfers)
            .get(id)
            .filter(|transfer| !transfer.closed.is_cancelled())
            .cloned()
            .ok_or_else(unknown)
    }
}

impl Transfer {
    fn party(&self, end: End) -> &Party {
        if end == End::Sender { &self.sender } else { &self.receiver }
    }

    /// The first reason stands.
    fn close(&self, why: String) {
        let _ = self.why_closed.set(why);
        self.closed.cancel();
    }

    /// Closes it when its code expires, or when an end has vanished without closing its connection.
    async fn watch(self: Arc<Self>, expiry: Duration, silence: Duration) {
        let opened = Instant::now();
        while self.closed.run_until_cancelled(sleep(TICK)).await.is_some() {
            if opened.elapsed() >= expiry && lock(&self.unclaimed).take().is_some() {
                self.close("the code expired before anybody used it; send again for a new one".to_owned());
            }
            for end in [End::Sender, End::Receiver] {
                let Party { account, heard, .. } = self.party(end);
                if account.get().is_some() && heard.try_lock().is_ok_and(|heard| heard.elapsed() > silence) {
                    self.close(format!("the {} stopped answering", end.as_str()));
                }
            }
        }
    }

    async fn pass(&self, from: End, kind: u8, bytes: Bytes) -> Result<(), Refused> {
        match self.closed.run_until_cancelled(self.party(from.peer()).queue.send((kind, bytes))).await {
            Some(Ok(())) => Ok(()),
            _ => Err(Refused::new(Refusal::Missing, "the transfer is over")),
        }
    }
}

/// Closes the transfer when it is dropped, as it is when a connection breaks.
struct Presence(Option<Arc<Transfer>>, End);

impl Drop for Presence {
    fn drop(&mut self) {
        if let Some(transfer) = &self.0 {
            transfer.close(format!("the {} went away", self.1.as_str()));
        }
    }
}

/// An account, at one end of a transfer.
pub(super) struct Seat {
    account: String,
    id: [u8; 32],
    end: End,
}

impl FromRequestParts<Shared> for Seat {
    type Rejection = Refused;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self, Refused> {
        let account = Account::from_request_parts(parts, app).await?.name;
        let seat = Path::<(String, String)>::from_request_parts(parts, app).await.ok().and_then(
            |Path((id, end))| {
                let end = [End::Sender, End::Receiver].into_iter().find(|known| known.as_str() == end)?;
                Some(Self { account, id: hex::FromHex::from_hex(id).ok()?, end })
            },
        );
        seat.ok_or_else(|| Refused::new(Refusal::Malformed, "the path names no transfer and end"))
    }
}

/// Opens or joins a transfer. The reply's body is its frames, for as long as it lasts.
pub(super) async fn attend(State(app): State<Shared>, seat: Seat) -> Result<Response, Refused> {
    let end = seat.end;
    let (transfer, frames) =
        if end == End::Sender { app.relay.open(seat)? } else { app.relay.join(seat).await? };
    if end == End::Sender {
        tokio::spawn(transfer.clone().watch(app.relay.expiry, app.idle_timeout.max(3 * PING)));
    }
    let presence = Presence(Some(transfer.clone()), end);
    let frames = stream::unfold(Some((transfer, frames, presence)), async |state| {
        let (transfer, mut frames, presence) = state?;
        let next = tokio::select! {
            // What was passed on before the close is still delivered.
            biased;
            Some(next) = frames.recv() => next,
            () = transfer.closed.cancelled() => {
                return Some(((frame::CLOSED, transfer.why_closed.get()?.clone().into()), None));
            }
            () = sleep(TICK) => (frame::IDLE, Bytes::new()),
        };
        Some((next, Some((transfer, frames, presence))))
    });
    let body = frames.flat_map(|(kind, bytes)| {
        let head = [&[kind][..], &(bytes.len() as u32).to_be_bytes()].concat();
        stream::iter([head.into(), bytes].map(Ok::<Bytes, Infallible>))
    });
    // The second header keeps nginx from holding frames back.
    let headers = [("content-type", "application/octet-stream"), ("x-accel-buffering", "no")];
    Ok((headers, Body::from_stream(body)).into_response())
}

/// Passes a body on to the other end, and answers once all of it is in the queue.
pub(super) async fn upload(
    State(app): State<Shared>,
    Seat { account, id, end }: Seat,
    headers: HeaderMap,
    body: Body,
) -> Result<StatusCode, Refused> {
    let transfer = app.relay.find(&id)?;
    let party = Some(transfer.party(end))
        .filter(|party| party.account.get() == Some(&account))
        .ok_or_else(unknown)?;
    let mut incoming = Incoming::new(&app, &headers, body, MAX_UPLOAD as u64)?;
    let mut heard = party.heard.lock().await;
    // A body that breaks off leaves a gap in the stream, so nothing can follow it.
    let mut presence = Presence(Some(transfer.clone()), end);
    while let Some(mut piece) = incoming.next().await? {
        while !piece.is_empty() {
            transfer.pass(end, frame::DATA, piece.split_to(piece.len().min(MAX_FRAME))).await?;
        }
    }
    if headers.contains_key(LAST_HEADER) {
        transfer.pass(end, frame::LAST, Bytes::new()).await?;
    }
    (*heard, presence.0) = (Instant::now(), None);
    Ok(StatusCode::NO_CONTENT)
}
