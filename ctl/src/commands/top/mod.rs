//! `top`

mod frame;
mod screen;

use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::Value as Json;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::MissedTickBehavior;

use self::screen::Screen;
use super::lists;
use crate::exit::Exit;
use crate::output::{self, Format};
use crate::prometheus::{Change, Sample};
use crate::proxies::{self, Answer, Proxies, side_by_side};
use crate::resp::{Connection, Error};
use crate::targets::period;

#[derive(clap::Args)]
pub struct Options {
    /// The time that each frame covers
    #[arg(short, long, value_name = "TIME", default_value = "1s", value_parser = period)]
    interval: Duration,
    /// Print this many frames and stop [default: run until Ctrl-C]
    #[arg(short = 'n', long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
}

/// One proxy at one moment.
struct Reading {
    sample: Sample,
    /// `None` if the reading before this one failed.
    change: Option<Change>,
    hot_keys: Vec<Json>,
}

/// A proxy's connection and last reading.
type Watched = Answer<(Connection, Reading)>;

pub async fn run(options: Options, mut proxies: Proxies, format: Format) -> Result<Exit> {
    let watched = proxies.ask(|connection| read(connection, None)).await?;
    if watched.iter().all(|proxy| proxy.result.is_err()) {
        return Ok(proxies::report_failures(&watched));
    }
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        exit = show(&options, &proxies, watched, format) => exit,
        _ = interrupt.recv() => Ok(Exit::Done),
        _ = terminate.recv() => Ok(Exit::Done),
    }
}

async fn show(
    options: &Options,
    proxies: &Proxies,
    mut watched: Vec<Watched>,
    format: Format,
) -> Result<Exit> {
    let screen = (format == Format::Tables && options.count.is_none()).then(Screen::open).flatten();
    let mut ticks = tokio::time::interval(options.interval);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks.tick().await;
    for _ in 0..options.count.unwrap_or(u64::MAX) {
        ticks.tick().await;
        watched = read_again(proxies, watched).await;
        let frame = frame::summarize(&watched);
        let text = match (&screen, format) {
            (Some(screen), _) => screen.fit(&frame::tables(&frame, screen.height())),
            (None, Format::Tables) => frame::tables(&frame, usize::MAX) + "\n",
            (None, Format::Json) => output::json(&frame) + "\n",
        };
        if !output::write(&text)? {
            break;
        }
    }
    Ok(proxies::report_failures(&watched))
}

async fn read_again(proxies: &Proxies, watched: Vec<Watched>) -> Vec<Watched> {
    let jobs =
        watched.into_iter().zip(&proxies.targets).map(|(Answer { proxy, result }, target)| {
            let log_in = proxies.log_in(target);
            async move {
                let result = match result {
                    Ok((connection, last)) => read(connection, Some(last.sample)).await,
                    // Trying a wrong password again and again would lock the admin out.
                    Err(denied @ Error::Denied(_)) => Err(denied),
                    Err(_) => async { read(log_in.await?, None).await }.await,
                };
                Answer { proxy, result }
            }
        });
    side_by_side(jobs).await
}

async fn read(mut from: Connection, last: Option<Sample>) -> Result<(Connection, Reading), Error> {
    let text = from.call(&["PROXY", "METRICS"]).await?;
    let sample = Sample::parse(&text.text(), Instant::now());
    let sample = sample.map_err(|error| Error::Refused(error.to_string()))?;
    let hot_keys = lists::hot_keys(10).fetch(&mut from).await?;
    let change = last.map(|last| sample.since(&last));
    Ok((from, Reading { sample, change, hot_keys }))
}
