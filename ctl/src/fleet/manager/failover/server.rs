//! Asks one server about itself again and again, in the background.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

use super::sight::{QUESTION, Sight};
use crate::config_file::{Backend, ConfigFile};
use crate::resp::{Connection, Error};

const ASK_EVERY: Duration = Duration::from_millis(400);
/// While a server has only just fallen silent.
const ASK_AGAIN: Duration = Duration::from_millis(100);
/// How long every attempt must have failed.
const LOST_AFTER: Duration = Duration::from_millis(500);
/// Passwords and certificates are read again this often, if a server has to be dialed.
const KEEP_SECRETS: Duration = Duration::from_secs(10);

/// How to reach the servers of a pool.
pub struct Access {
    pub config: Arc<ConfigFile>,
    pub pool: String,
    pub timeout: Duration,
}

pub struct Server {
    pub address: String,
    access: Arc<Access>,
    seen: watch::Receiver<Seen>,
    hurry: Arc<Notify>,
    asker: JoinHandle<()>,
}

#[derive(Default)]
struct Seen {
    /// When the last question that has ended was asked, and how it ended.
    asked: Option<Instant>,
    error: Option<Error>,
    /// The last answer, however old.
    last: Option<(Instant, Sight)>,
    /// From the first to the last of the attempts that have failed in a row.
    silent_for: Duration,
}

impl Access {
    pub fn backend(&self, address: &str) -> Result<Backend, Error> {
        let backend = self.config.backend(&self.pool, address, self.timeout);
        backend.map_err(|cause| Error::Denied(format!("{cause:#}")))
    }
}

impl Server {
    pub fn watch(access: &Arc<Access>, address: &str) -> Self {
        let ((sender, seen), hurry) = (watch::channel(Seen::default()), Arc::new(Notify::new()));
        let line =
            Line { access: access.clone(), address: address.into(), backend: None, open: None };
        let asker = tokio::spawn(line.keep_asking(sender, hurry.clone()));
        Self { address: address.into(), access: access.clone(), seen, hurry, asker }
    }

    /// Its answer to the last question.
    pub fn sight(&self) -> Option<Sight> {
        self.last_seen().filter(|_| self.seen.borrow().error.is_none()).map(|(_, sight)| sight)
    }

    pub fn last_seen(&self) -> Option<(Instant, Sight)> {
        self.seen.borrow().last.clone()
    }

    /// A server that answers with an error, being busy or wanting another password, is not lost.
    pub fn is_lost(&self) -> bool {
        self.seen.borrow().silent_for >= LOST_AFTER
    }

    /// The error with which it answers.
    pub fn refusal(&self) -> Option<Error> {
        self.seen.borrow().error.clone().filter(|it| !matches!(it, Error::Unreachable(_)))
    }

    /// Its answer to a question that is asked after this call. A lost server is not waited for.
    pub async fn look(&self) -> Option<Sight> {
        let (now, mut seen) = (Instant::now(), self.seen.clone());
        self.hurry.notify_one();
        seen.wait_for(|it| it.asked >= Some(now) || it.silent_for >= LOST_AFTER).await.ok()?;
        self.sight()
    }

    pub async fn dial(&self) -> Result<Connection, Error> {
        connect(&self.access.backend(&self.address)?).await
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.asker.abort();
    }
}

/// Those that answer.
pub async fn look_at<'a>(servers: impl Iterator<Item = &'a Server>) -> Vec<(&'a Server, Sight)> {
    let looks = servers.map(async |server| Some((server, server.look().await?)));
    join_all(looks).await.into_iter().flatten().collect()
}

async fn connect(backend: &Backend) -> Result<Connection, Error> {
    let login = backend.login.as_ref().map(|(user, password)| (user.as_str(), &password[..]));
    backend.target.connect_as(login).await
}

struct Line {
    access: Arc<Access>,
    address: String,
    backend: Option<(Instant, Backend)>,
    open: Option<Connection>,
}

impl Line {
    async fn keep_asking(mut self, seen: watch::Sender<Seen>, hurry: Arc<Notify>) {
        let mut silent_since = None;
        loop {
            let (asked, was_open) = (Instant::now(), self.open.is_some());
            let mut answer = self.ask().await;
            // A server that has only closed the connection gets a second chance.
            if was_open && self.open.is_none() && asked.elapsed() < self.access.timeout {
                answer = self.ask().await;
            }
            let is_silent = matches!(answer, Err(Error::Unreachable(_)));
            silent_since = silent_since.or(Some(asked)).filter(|_| is_silent);
            let silent_for = silent_since.map(|since| since.elapsed()).unwrap_or_default();
            seen.send_modify(|seen| {
                (seen.asked, seen.silent_for) = (Some(asked), silent_for);
                seen.error = answer.map(|sight| seen.last = Some((asked, sight))).err();
            });
            let rest =
                if is_silent && silent_for < 10 * LOST_AFTER { ASK_AGAIN } else { ASK_EVERY };
            let _ = timeout(rest, hurry.notified()).await;
        }
    }

    async fn ask(&mut self) -> Result<Sight, Error> {
        let mut connection = match self.open.take() {
            Some(connection) => connection,
            None => {
                let backend = match self.backend.take() {
                    Some(kept) if kept.0.elapsed() < KEEP_SECRETS => kept,
                    _ => (Instant::now(), self.access.backend(&self.address)?),
                };
                connect(&self.backend.insert(backend).1).await?
            }
        };
        let reply = connection.call(&QUESTION).await;
        if matches!(reply, Ok(_) | Err(Error::Refused(_))) {
            self.open = Some(connection);
        }
        Sight::read(&reply?).ok_or_else(|| Error::Refused("its INFO names no role".into()))
    }
}
