//! `manager`: any number may run. The one that has been there longest leads, and does the duties.
//! A duty keeps its progress in etcd, since it can be dropped at any `await`.

mod failover;
mod moves;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use respool_etcd::{Change, Guard};
use respool_fleet::keys;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};

use super::pools::Pools;
use super::{Fleet, Live, Session, State};
use crate::config_file::Reach;
use crate::exit::Exit;
use crate::{output, targets};

const RETRY_AFTER: Duration = Duration::from_millis(500);
const RESIGN_WITHIN: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Options {
    /// How long after this manager's death another takes over
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = lease_time)]
    lease: Duration,
    /// A folder with the files that the config names; relative paths start in the first
    #[arg(long, value_name = "DIR")]
    pub secret_dir: Vec<PathBuf>,
    /// An environment variable that the config may name
    #[arg(long, value_name = "NAME")]
    pub secret_env: Vec<String>,
}

/// etcd counts leases in seconds.
fn lease_time(text: &str) -> Result<Duration, &'static str> {
    let time = targets::period(text).ok().filter(|time| time.as_secs() > 0);
    time.ok_or("expected a time from 1s to 1d, such as 3s")
}

/// A manager while it leads.
pub struct Leader<'a> {
    pub fleet: &'a Fleet,
    pub live: Live,
    pub options: &'a Options,
    /// Higher for each later leader.
    pub term: i64,
    key: String,
}

impl Leader<'_> {
    /// Like `Client::commit`, and only while this manager still leads.
    pub async fn commit(&self, guards: &[Guard], changes: &[Change]) -> Result<Option<i64>> {
        let guards = [guards, &[Guard::Created(self.key.clone(), self.term)]].concat();
        Ok(self.fleet.etcd.commit(&guards, changes).await?)
    }

    /// Asks etcd, since a manager that was frozen knows no better.
    pub async fn confirm(&self) -> Result<()> {
        self.commit(&[], &[]).await?.map(drop).context("this manager no longer leads")
    }

    pub fn pools(&self, state: &State) -> Result<Pools> {
        Pools::of(state, Reach::only(&self.options.secret_dir, &self.options.secret_env))
    }

    /// It never returns. Each duty deals with its own failures.
    async fn do_duties(&self) {
        tokio::join!(failover::run(self), moves::run(self), moves::restore::run(self));
    }
}

/// One line on standard error, with the time.
pub fn log(text: impl AsRef<str>) {
    output::remark(
        &humantime::format_rfc3339_millis(std::time::SystemTime::now()).to_string(),
        text,
    );
}

pub async fn run(options: Options, fleet: Fleet) -> Result<Exit> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut session = None;
    tokio::select! {
        () = serve(&options, &fleet, &mut session) => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    if let Some(session) = session {
        let _ = timeout(RESIGN_WITHIN, fleet.etcd.revoke(session.lease)).await;
    }
    log("stopped");
    Ok(Exit::Done)
}

async fn serve(options: &Options, fleet: &Fleet, session: &mut Option<Session>) {
    let mut last_cause = String::new();
    loop {
        let cause = match stand(options, fleet, session).await {
            Ok(()) => "the lease has run out; standing again".into(),
            Err(cause) => format!("{cause:#}"),
        };
        if std::mem::replace(&mut last_cause, cause.clone()) != cause || session.is_some() {
            log(cause);
        }
        // An etcd that restarts gives every lease its full time again, which would hold up the next leader.
        if let Some(old) = session.take() {
            let etcd = fleet.etcd.clone();
            tokio::spawn(async move {
                while matches!(
                    etcd.revoke(old.lease).await,
                    Err(respool_etcd::Error::Unreachable(_))
                ) {
                    sleep(RETRY_AFTER).await;
                }
            });
        }
        sleep(RETRY_AFTER).await;
    }
}

/// Waits for its turn and leads, until its lease ends.
async fn stand(options: &Options, fleet: &Fleet, session: &mut Option<Session>) -> Result<()> {
    let mut live = fleet.follow().await?;
    let session = session.insert(fleet.open_session(options.lease).await?);
    let id = format!("{}/{}/{:x}", super::who(), std::process::id(), session.lease.0);
    let key = fleet.key(&format!("{}{id}", keys::MANAGERS));
    let value =
        json!({ "version": env!("CARGO_PKG_VERSION"), "since": super::unix_seconds() }).to_string();
    let entry = Change::Put { key: key.clone(), value, lease: session.lease };
    let term = fleet.etcd.commit(&[], &[entry]).await?.context("etcd did not take the entry")?;
    log(format!("standing for fleet {} as {id}", fleet.name));
    let lead = async {
        live.until(|state| Ok((state.managers().first() == Some(&id.as_str())).then_some(())))
            .await?;
        log("leading");
        Leader { fleet, live, options, term, key }.do_duties().await;
        Ok(())
    };
    tokio::select! {
        biased;
        () = session.ended() => Ok(()),
        outcome = lead => outcome,
    }
}
