//! Reads one proxy every second. Each has a task of its own, so that a dead one delays no other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::history::{Load, Standing};
use super::lock;
use super::monitor::{Clock, Seen, State, Watched};
use super::tables::{Replies, Tables};
use crate::prometheus::Sample;
use crate::resp::{Connection, Error, Value};
use crate::text::printable;

/// A proxy keeps a connection logged in when its password changes, so we log in again this often.
const LOGIN_PERIOD: Duration = Duration::from_secs(60);
/// Each failed login is an entry in the proxy's audit log.
const PAUSE_AFTER_DENIAL: Duration = Duration::from_secs(30);
/// The tables' rates cover between one and two of these, which keeps their rows from jumping about.
const SMOOTHING: Duration = Duration::from_secs(5);
const KEYS: &str = "20";
const SLOW_ENTRIES: &str = "50";

pub async fn run(proxy: Arc<Watched>, clock: Clock) {
    let mut poller = Poller { clock, link: None, samples: None, standing: None };
    loop {
        if let Err(error) = poller.poll(&proxy).await {
            let is_denial = matches!(&error, Error::Denied(why) if !why.starts_with("RATELIMITED"));
            (poller.link, poller.samples) = (None, None);
            lose(
                &mut lock(&proxy.seen),
                if is_denial { State::Refused } else { State::Down },
                &error,
            );
            if is_denial {
                tokio::time::sleep(PAUSE_AFTER_DENIAL).await;
            }
        }
        clock.next_second().await;
    }
}

fn lose(seen: &mut Seen, state: State, error: &Error) {
    let history = std::mem::take(&mut seen.history);
    *seen = Seen { state, cause: error.to_string(), history, ..Seen::default() };
}

struct Poller {
    clock: Clock,
    link: Option<(Connection, Instant)>,
    samples: Option<Samples>,
    standing: Option<Standing>,
}

/// Earlier readings of the metrics.
struct Samples {
    last: (u64, Arc<Sample>),
    /// The older is what the tables' rates start from.
    anchors: [Arc<Sample>; 2],
    anchored: Instant,
}

impl Poller {
    async fn poll(&mut self, proxy: &Watched) -> Result<(), Error> {
        let (mut connection, opened) = match self.link.take() {
            Some(link) if link.1.elapsed() < LOGIN_PERIOD => link,
            _ => (proxy.connect().await?, Instant::now()),
        };
        let mut asker = Asker { connection: &mut connection, fault: None };
        let metrics = asker.metrics().await?;
        let second = self.clock.now();
        let replies = Replies {
            nodes: asker.ask(&["PROXY", "NODES"]).await?,
            hot: asker.ask(&["PROXY", "HOTKEYS", KEYS]).await?,
            big: asker.ask(&["PROXY", "BIGKEYS", KEYS]).await?,
            slow: asker.ask(&["SLOWLOG", "GET", SLOW_ENTRIES]).await?,
            generations: asker.ask(&["PROXY", "GENERATIONS"]).await?,
        };
        let info = asker.ask(&["INFO", "proxy"]).await?.info();
        let info: BTreeMap<_, _> =
            info.into_iter().map(|(name, it)| (name, printable(it))).collect();
        let cause = asker.fault.unwrap_or_default();
        let migrations = crate::commands::migrations::fetch(&mut connection).await?;
        self.link = Some((connection, opened));

        let seen = &mut *lock(&proxy.seen);
        if let Some(standing) = Standing::of(&replies.generations, &info) {
            let before = self.standing.replace(standing);
            seen.history.mark(before.iter().flat_map(|before| standing.since(before, second)));
        }
        let mut tables = Tables::of(&proxy.target.to_string(), &replies);
        (seen.latest, seen.migrations) = (None, migrations);
        match metrics {
            Some(sample) => self.measure(sample.into(), second, seen, &mut tables),
            None => self.samples = None,
        }
        (seen.state, seen.cause, seen.info, seen.tables) = (State::Up, cause, info, tables);
        Ok(())
    }

    fn measure(&mut self, sample: Arc<Sample>, second: u64, seen: &mut Seen, tables: &mut Tables) {
        let samples = self.samples.get_or_insert_with(|| Samples {
            last: (second, sample.clone()),
            anchors: [sample.clone(), sample.clone()],
            anchored: Instant::now(),
        });
        let (then, last) = std::mem::replace(&mut samples.last, (second, sample.clone()));
        if then < second {
            let load = Load::of(&sample, &sample.since(&last));
            seen.history.record(then + 1..=second, &load);
            seen.latest = Some(load);
        }
        tables.add_metrics(&sample, &sample.since(&samples.anchors[0]));
        if samples.anchored.elapsed() >= SMOOTHING {
            samples.anchors = [samples.anchors[1].clone(), sample];
            samples.anchored = Instant::now();
        }
    }
}

/// A command that the proxy refuses, as other code might, costs only its own figures.
struct Asker<'a> {
    connection: &'a mut Connection,
    fault: Option<String>,
}

impl Asker<'_> {
    async fn ask(&mut self, command: &[&str]) -> Result<Value, Error> {
        match self.connection.call(command).await {
            Err(Error::Refused(cause)) => {
                self.fault.get_or_insert(format!("{}: {cause}", command.join(" ")));
                Ok(Value::Null)
            }
            other => other,
        }
    }

    async fn metrics(&mut self) -> Result<Option<Sample>, Error> {
        let reply = self.ask(&["PROXY", "METRICS"]).await?;
        let (text, taken) = (reply.text(), Instant::now());
        // The admin's commands are mostly our own.
        let lines: Vec<_> =
            text.lines().filter(|line| !line.contains("tenant=\"admin\"")).collect();
        let sample = Sample::parse(&lines.join("\n"), taken);
        let sample = sample.inspect_err(|cause| self.fault = Some(cause.to_string()));
        Ok(sample.ok().filter(|_| !text.is_empty()))
    }
}
