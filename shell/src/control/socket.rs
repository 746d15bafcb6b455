//! The control socket, both ends. A connection carries one line of JSON each way: an object with
//! `service` and its arguments, then `{"ok": ANSWER}` or `{"error": CAUSE}`.

use std::fs::Permissions;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::unistd::geteuid;
use serde_json::{Map, Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;

use super::services::Services;
use crate::state_dir::with_socket_path;

const MAX_REQUEST_BYTES: u64 = 64 << 10;
const MAX_CONNECTIONS: usize = 16;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);

pub fn bind(state_dir: &Path) -> Result<UnixListener> {
    let listener = with_socket_path(state_dir, |path| {
        let listener = UnixListener::bind(path)?;
        std::fs::set_permissions(path, Permissions::from_mode(0o600))?;
        Ok(listener)
    });
    listener.with_context(|| format!("cannot make the control socket in {}", state_dir.display()))
}

pub async fn serve(listener: UnixListener, services: Arc<Services>) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((mut stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(20)).await;
            continue;
        };
        let services = services.clone();
        tokio::spawn(async move {
            let answer = match answer(&mut stream, &services).await {
                Ok(answer) => json!({ "ok": answer }),
                Err(cause) => json!({ "error": format!("{cause:#}") }),
            };
            let _ = stream.write_all(format!("{answer}\n").as_bytes()).await;
            drop(place);
        });
    }
}

async fn answer(stream: &mut UnixStream, services: &Arc<Services>) -> Result<Value> {
    let caller = stream.peer_cred()?;
    if caller.uid() != 0 && caller.uid() != geteuid().as_raw() {
        bail!("only root and the proxy's own user may use the control socket");
    }
    let mut line = String::new();
    let mut reader = BufReader::new(stream.take(MAX_REQUEST_BYTES));
    let read = tokio::time::timeout(REQUEST_TIMEOUT, reader.read_line(&mut line)).await;
    read.context("no request came")??;
    let mut request: Map<String, Value> = serde_json::from_str(&line).context("bad request")?;
    let by = format!("control socket, uid {}, pid {}", caller.uid(), caller.pid().unwrap_or(0));
    request.insert("by".into(), by.into());
    let service = request.get("service").and_then(Value::as_str).context("no service is named")?;
    services.call(service, &serde_json::to_vec(&request)?).await.map_err(anyhow::Error::msg)
}

/// The calling end, for the command line.
pub fn ask(state_dir: &Path, request: &Value) -> Result<Value> {
    let stream = with_socket_path(state_dir, |path| std::os::unix::net::UnixStream::connect(path));
    let mut stream =
        stream.with_context(|| format!("no proxy answers in {}", state_dir.display()))?;
    stream.set_read_timeout(Some(ANSWER_TIMEOUT))?;
    stream.write_all(format!("{request}\n").as_bytes())?;
    let mut line = String::new();
    stream.read_to_string(&mut line).context("the proxy did not answer")?;
    let mut answer: Value = serde_json::from_str(&line).context("the proxy did not answer")?;
    match answer["error"].as_str() {
        Some(cause) => bail!("{cause}"),
        None => Ok(answer["ok"].take()),
    }
}
