//! A web page over one or many proxies.
//!
//! | module | holds |
//! |---|---|
//! | `server` | the listener, and the bounds on connections |
//! | `guard` | what every request must pass, and what every response carries |
//! | `assets`, `api` | the page's files, and the calls that it makes |
//! | `roster` | which proxies, and their fleet |
//! | `sessions` | logins, checked by the proxies |
//! | `monitor`, `poller` | what one password has seen of the proxies, and how it is read |
//! | `history`, `tables` | the figures behind the charts and the tables |
//! | `view` | those of many proxies as one answer |

mod api;
mod assets;
mod guard;
mod history;
mod monitor;
mod poller;
mod roster;
mod server;
mod sessions;
mod tables;
mod view;

use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use axum::middleware::from_fn_with_state;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use self::roster::{MAX_PROXIES, Roster};
use self::sessions::Sessions;
use crate::resp::{Address, Target};
use crate::{fleet::Fleet, targets};

#[derive(clap::Args)]
pub struct Options {
    /// Where to serve the page
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:7390")]
    listen: SocketAddr,
    /// A host name by which browsers reach the page, besides localhost and IP addresses
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = guard::host_name)]
    allow_host: Vec<String>,
}

pub async fn run(options: Options, flags: &targets::Flags, fleet: Option<Fleet>) -> Result<()> {
    let mut roster = Roster { named: flags.resolve()?, ..Roster::default() };
    if let Some(fleet) = fleet {
        roster.fleet = Some((fleet.name.clone(), fleet.follow().await?));
        roster.pattern = roster.named.first().cloned().filter(|_| !flags.names_proxies());
    }
    ensure!(roster.named.len() <= MAX_PROXIES, "a dashboard shows at most {MAX_PROXIES} proxies");
    let listener = TcpListener::bind(options.listen).await.with_context(|| {
        format!("cannot listen on {}; choose another address with --listen", options.listen)
    })?;
    let address = listener.local_addr()?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;

    let is_private = address.ip().is_loopback() && options.allow_host.is_empty();
    let sessions = Arc::new(Sessions::new(roster, !is_private));
    let hosts: Arc<[String]> = options.allow_host.into();
    let routes = api::routes(sessions.clone()).fallback(assets::serve);
    let routes = routes.layer(from_fn_with_state(hosts, guard::check));

    if !address.ip().is_loopback() {
        eprintln!(
            "warning: the page is plain HTTP, so the admin password crosses the network in clear"
        );
    }
    // Nobody has to be reading.
    let _ = writeln!(std::io::stdout(), "The dashboard is at http://{address}/");
    tokio::select! {
        () = server::serve(listener, routes) => {}
        () = sessions.keep_expiring() => {}
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
    }
    Ok(())
}

/// A socket file or a client certificate may keep out users whom the page would let in.
fn is_open_to_local_users(target: &Target) -> bool {
    let Address::Tcp { host, .. } = &target.address else { return false };
    let is_loopback = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    is_loopback && target.tls.is_none()
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
