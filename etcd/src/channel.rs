//! One HTTP/2 connection to a member, and gRPC's framing on it.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use h2::client::SendRequest;
use h2::{Ping, RecvStream, SendStream};
use http::{HeaderMap, HeaderValue};
use prost::Message;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;

use crate::{Endpoint, Error, Result, Settings};

const MAX_MESSAGE_BYTES: usize = 256 << 20;
const WINDOW_BYTES: u32 = 4 << 20;
/// etcd hangs up on a client that pings more often than every five seconds.
const PING_EVERY: Duration = Duration::from_secs(10);
const HEAD_BYTES: usize = 5;
/// gRPC's codes for a cancelled call, a missed deadline and an unavailable server.
const TRANSIENT_CODES: [&str; 3] = ["1", "4", "14"];

#[derive(Clone)]
pub struct Channel {
    sender: SendRequest<Bytes>,
    endpoint: Endpoint,
    pub token: Option<HeaderValue>,
    _task: Arc<Task>,
}

/// Drives the connection until it breaks or its last user has gone.
struct Task(tokio::task::JoinHandle<()>);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// The answers to one call.
pub struct Answers {
    body: RecvStream,
    received: BytesMut,
    /// etcd ends a watch, and may drop the answer to a renewal, once this side is closed.
    _requests: SendStream<Bytes>,
    channel: Channel,
}

fn broken(endpoint: &Endpoint, cause: impl Display) -> Error {
    Error::Unreachable(format!("{endpoint}: {cause}"))
}

impl Channel {
    pub async fn open(endpoint: &Endpoint, settings: &Settings) -> Result<Self> {
        let stream = TcpStream::connect((endpoint.host(), endpoint.port)).await;
        let stream = stream.map_err(|cause| broken(endpoint, cause))?;
        let _ = stream.set_nodelay(true);
        let Some(config) = settings.tls.as_ref().filter(|_| endpoint.tls) else {
            return Self::start(endpoint, stream, settings.timeout).await;
        };
        let mut config = rustls::ClientConfig::clone(config);
        config.alpn_protocols = vec![b"h2".into()];
        let name = settings.server_name.as_deref().unwrap_or(endpoint.host()).to_owned();
        let name = ServerName::try_from(name).map_err(|cause| broken(endpoint, cause))?;
        let stream = TlsConnector::from(Arc::new(config)).connect(name, stream).await;
        let stream = stream.map_err(|cause| broken(endpoint, format!("TLS: {cause}")))?;
        Self::start(endpoint, stream, settings.timeout).await
    }

    async fn start(
        endpoint: &Endpoint,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        patience: Duration,
    ) -> Result<Self> {
        let mut builder = h2::client::Builder::new();
        builder.initial_window_size(WINDOW_BYTES).initial_connection_window_size(WINDOW_BYTES);
        let (sender, mut connection) =
            builder.handshake(stream).await.map_err(|cause| broken(endpoint, cause))?;
        let pings = connection.ping_pong();
        // A watch on a member that has gone silent would otherwise wait for ever.
        let falls_silent = async move {
            let Some(mut pings) = pings else { return };
            sleep(PING_EVERY).await;
            while let Ok(Ok(_)) = timeout(patience, pings.ping(Ping::opaque())).await {
                sleep(PING_EVERY).await;
            }
        };
        let task = tokio::spawn(async move {
            tokio::select! {
                _ = connection => {}
                () = falls_silent => {}
            }
        });
        Ok(Self { sender, endpoint: endpoint.clone(), token: None, _task: Arc::new(Task(task)) })
    }

    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self._task, &other._task)
    }

    /// Ends every call on it, watches too.
    pub fn close(&self) {
        self._task.0.abort();
    }

    /// `method` is such as `KV/Range`.
    pub async fn call(&self, method: &str, request: &impl Message) -> Result<Answers> {
        let broken = |cause: h2::Error| broken(&self.endpoint, cause);
        let mut head = http::Request::post(format!("{}/etcdserverpb.{method}", self.endpoint))
            .header("content-type", "application/grpc")
            .header("te", "trailers")
            // A member that is cut off from the others then ends its watches.
            .header("hasleader", "true");
        if let Some(token) = &self.token {
            head = head.header("token", token);
        }
        let head = head.body(()).map_err(|cause| Error::Refused(cause.to_string()))?;
        let mut sender = self.sender.clone().ready().await.map_err(broken)?;
        let (response, mut requests) = sender.send_request(head, false).map_err(broken)?;
        let body = request.encode_to_vec();
        let frame = [&[0], &(body.len() as u32).to_be_bytes()[..], &body].concat();
        let is_stream = matches!(method, "Watch/Watch" | "Lease/LeaseKeepAlive");
        requests.send_data(frame.into(), !is_stream).map_err(broken)?;
        let (head, body) = response.await.map_err(broken)?.into_parts();
        if !head.status.is_success() {
            return Err(self::broken(&self.endpoint, format!("HTTP status {}", head.status)));
        }
        self.check_status(&head.headers)?;
        Ok(Answers { body, received: BytesMut::new(), _requests: requests, channel: self.clone() })
    }

    fn check_status(&self, headers: &HeaderMap) -> Result<()> {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let message = text("grpc-message").unwrap_or("no reason is given");
        let message = message.strip_prefix("etcdserver: ").unwrap_or(message);
        match text("grpc-status") {
            None | Some("0") => Ok(()),
            Some(code) if TRANSIENT_CODES.contains(&code) => Err(broken(&self.endpoint, message)),
            Some(_) => Err(Error::Refused(message.into())),
        }
    }
}

impl Answers {
    /// It may be cancelled and called again.
    pub async fn next<T: Message + Default>(&mut self) -> Result<T> {
        let endpoint = &self.channel.endpoint;
        loop {
            if let Some(&[_, a, b, c, d]) = self.received.first_chunk::<HEAD_BYTES>() {
                let length = u32::from_be_bytes([a, b, c, d]) as usize;
                if length > MAX_MESSAGE_BYTES {
                    return Err(broken(endpoint, "an answer is larger than 256 MiB"));
                }
                if self.received.len() >= HEAD_BYTES + length {
                    self.received.advance(HEAD_BYTES);
                    let message = T::decode(self.received.split_to(length));
                    return message.map_err(|cause| broken(endpoint, cause));
                }
            }
            let Some(piece) = self.body.data().await else {
                let trailers = self.body.trailers().await.map_err(|it| broken(endpoint, it))?;
                self.channel.check_status(&trailers.unwrap_or_default())?;
                return Err(broken(endpoint, "it ended the call"));
            };
            let piece = piece.map_err(|cause| broken(endpoint, cause))?;
            let _ = self.body.flow_control().release_capacity(piece.len());
            self.received.extend_from_slice(&piece);
        }
    }
}
