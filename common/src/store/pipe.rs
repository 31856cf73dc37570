//! An agent's end of the server's relay, as a blocking reader and writer. Both queue a bounded amount, so
//! the slower machine sets the pace. Their I/O errors wrap a [`StoreError`].

use std::convert::Infallible;
use std::io::{self, Read, Write};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::TryStreamExt;
use reqwest::Method;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::address::Place;
use super::http::HttpStore;
use super::{Address, ConnectOptions, Download, StoreError};
use crate::protocol::printable;
use crate::protocol::relay::{End, HEAD_LEN, LAST_HEADER, MAX_FRAME, MAX_UPLOAD, PING, frame};

const PIECE: usize = 128 << 10;
/// When one direction has ended, how long the other gets for what is still on its way.
const LAST_WORDS: Duration = Duration::from_secs(3);

enum Heard {
    Joined,
    Data(Bytes),
    Last,
}

type Hearing = Result<Heard, StoreError>;

/// Hangs up when the reader and the writer are both gone.
struct Line {
    client: HttpStore,
    task: JoinHandle<()>,
}

impl Drop for Line {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// What the peer writes. It ends only where the peer closed its writer.
pub struct PipeReader {
    line: Arc<Line>,
    heard: mpsc::Receiver<Hearing>,
    piece: Bytes,
    is_at_end: bool,
}

/// What the peer reads. When it fails, the [`PipeReader`] has the cause.
pub struct PipeWriter {
    line: Arc<Line>,
    pieces: mpsc::Sender<Bytes>,
    uploaded: oneshot::Receiver<()>,
}

/// Opens the transfer `id` as its sender, or joins it as its receiver, on the server of `address`.
pub fn open_pipe(
    address: &Address,
    options: &ConnectOptions,
    id: &[u8; 32],
    end: End,
) -> Result<(PipeReader, PipeWriter), StoreError> {
    let Place::Server(server) = &address.0 else {
        return Err(StoreError::Failed(format!("{address} is not a coffer-server")));
    };
    let client = HttpStore::new(server, options)?;
    // An upload waits for the peer, however slow. A dead line shows in the download, which is never silent.
    let patient = ConnectOptions { stall_timeout: Duration::from_secs(24 * 3600), ..options.clone() };
    let uploader = HttpStore::new(server, &patient)?;
    let path = format!("../_relay/{}/{}", hex::encode(id), end.as_str());
    let ((tell, heard), (pieces, queued)) = (mpsc::channel(16), mpsc::channel(MAX_UPLOAD / PIECE));
    let (done, uploaded) = oneshot::channel();
    let task = client.driver.run(async {
        let reply = client.send(client.request(Method::POST, &path), Some(Bytes::new()), None).await?;
        Ok(tokio::spawn(async move {
            let mut uploading = pin!(upload(&uploader, &path, queued, done));
            let mut downloading = pin!(download(reply.body, &tell));
            tokio::select! {
                error = &mut downloading => drop(tokio::join!(tell.send(Err(error)), timeout(LAST_WORDS, uploading))),
                Err(error) = &mut uploading => {
                    let error = timeout(LAST_WORDS, downloading).await.unwrap_or(error);
                    drop(tell.send(Err(error)).await);
                }
            }
        }))
    })?;
    let line = Arc::new(Line { client, task });
    let reader = PipeReader { line: line.clone(), heard, piece: Bytes::new(), is_at_end: false };
    Ok((reader, PipeWriter { line, pieces, uploaded }))
}

fn broken() -> StoreError {
    StoreError::Failed("the connection to the server ended".to_owned())
}

/// Each upload takes all that was written during the one before it.
async fn upload(
    client: &HttpStore,
    path: &str,
    mut queued: mpsc::Receiver<Bytes>,
    done: oneshot::Sender<()>,
) -> Result<Infallible, StoreError> {
    let request = || client.request(Method::PUT, path);
    let mut pieces = Vec::new();
    while timeout(PING, queued.recv_many(&mut pieces, MAX_UPLOAD / PIECE)).await != Ok(0) {
        let body = std::mem::take(&mut pieces).concat();
        client.send(request(), Some(body.into()), None).await?;
    }
    client.send(request().header(LAST_HEADER, "1"), Some(Bytes::new()), None).await?;
    let _ = done.send(());
    loop {
        sleep(PING).await;
        client.send(request(), Some(Bytes::new()), None).await?;
    }
}

/// Returns why it ended.
async fn download(mut body: Download, tell: &mpsc::Sender<Hearing>) -> StoreError {
    let mut buffer = BytesMut::new();
    loop {
        let heard = match next_frame(&mut body, &mut buffer).await {
            Ok((frame::DATA, bytes)) => Heard::Data(bytes),
            Ok((frame::JOINED, _)) => Heard::Joined,
            Ok((frame::LAST, _)) => Heard::Last,
            Ok((frame::CLOSED, why)) => {
                return StoreError::Failed(format!("{:.300}", printable(&String::from_utf8_lossy(&why))));
            }
            Ok(_) => continue,
            Err(error) => return error,
        };
        // With no reader left, the writer may still have something to say.
        let _ = tell.send(Ok(heard)).await;
    }
}

pub(crate) async fn next_frame(
    body: &mut Download,
    buffer: &mut BytesMut,
) -> Result<(u8, Bytes), StoreError> {
    loop {
        if let Some(&[kind, a, b, c, d]) = buffer.first_chunk::<HEAD_LEN>() {
            let len = u32::from_be_bytes([a, b, c, d]) as usize;
            if len > MAX_FRAME {
                return Err(StoreError::Failed("the server sent an impossibly long frame".to_owned()));
            }
            if buffer.len() >= HEAD_LEN + len {
                buffer.advance(HEAD_LEN);
                return Ok((kind, buffer.split_to(len).freeze()));
            }
        }
        buffer.extend_from_slice(&body.try_next().await?.ok_or_else(broken)?);
    }
}

impl PipeReader {
    /// Waits until the peer is there.
    pub fn wait_for_peer(&mut self) -> Result<(), StoreError> {
        match self.hear()? {
            Heard::Joined => Ok(()),
            _ => Err(StoreError::Failed("the server sent data before the other machine came".to_owned())),
        }
    }

    fn hear(&mut self) -> Hearing {
        self.line.client.driver.run(async { self.heard.recv().await.ok_or_else(broken)? })
    }
}

impl Read for PipeReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.is_empty() && !self.is_at_end {
            match self.hear().map_err(io::Error::other)? {
                Heard::Data(piece) => self.piece = piece,
                Heard::Last => self.is_at_end = true,
                Heard::Joined => {}
            }
        }
        (&mut self.piece).reader().read(buffer)
    }
}

impl PipeWriter {
    /// Waits until the server has taken all that was written, and the mark that ends it.
    pub fn close(self) -> Result<(), StoreError> {
        drop(self.pieces);
        self.line.client.driver.run(async { self.uploaded.await.map_err(|_| broken()) })
    }
}

impl Write for PipeWriter {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let piece = Bytes::copy_from_slice(&data[..data.len().min(PIECE)]);
        let (len, queue) = (piece.len(), async { self.pieces.send(piece).await.map_err(|_| broken()) });
        self.line.client.driver.run(queue).map(|()| len).map_err(io::Error::other)
    }

    /// What is written goes out without being asked to.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
