//! Logins. The dashboard has no password of its own: it passes on what was typed, and the proxies
//! decide. A session sees only the proxies that accept its password.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::StatusCode;
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::guard::Refusal;
use super::lock;
use super::monitor::{Monitor, Password};
use super::roster::Roster;
use crate::resp::{Error, Target};

const MAX_SESSIONS: usize = 64;
const IDLE_TIME: Duration = Duration::from_secs(30 * 60);
const LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// The proxies allow an address one failure a second. Staying within that, guesses made here cannot
/// lock out the sessions that are open.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
const QUEUE_TIME: Duration = Duration::from_secs(10);

pub struct Sessions {
    pub roster: Roster,
    /// Without one, the page would make admins of people whom the proxies do not.
    needs_password: bool,
    turn: Arc<Semaphore>,
    open: Mutex<Vec<Session>>,
}

struct Session {
    token: String,
    monitor: Arc<Monitor>,
    started: Instant,
    used: Instant,
}

impl Session {
    fn has(&self, token: &str) -> bool {
        self.token.as_bytes().ct_eq(token.as_bytes()).into()
    }

    fn is_live(&self, now: Instant) -> bool {
        now - self.used < IDLE_TIME && now - self.started < LIFETIME && !self.monitor.is_shut_out()
    }
}

impl Sessions {
    pub fn new(roster: Roster, needs_password: bool) -> Self {
        Self { roster, needs_password, turn: Semaphore::new(1).into(), open: Mutex::default() }
    }

    /// Returns the new session's token.
    pub async fn open(&self, password: String) -> Result<String, Refusal> {
        let targets = self.roster.targets();
        let is_open = !self.needs_password && targets.iter().all(super::is_open_to_local_users);
        if password.is_empty() && !is_open {
            let cause = "A password is needed, unless the page and the proxies are all on plain \
                         loopback. Set one under [admin] in the proxies' config.";
            return Err(Refusal::new(StatusCode::UNAUTHORIZED, cause));
        }
        let Ok(Ok(turn)) = timeout(QUEUE_TIME, self.turn.clone().acquire_owned()).await else {
            let cause = "Too many logins are waiting. Try again shortly.";
            return Err(Refusal::new(StatusCode::TOO_MANY_REQUESTS, cause));
        };
        let password = Password::new(password);
        let tried = password.clone();
        // In a task of its own, so that hanging up does not cut the pause short.
        let verdict = tokio::spawn(async move {
            let verdict = verify(targets, tried).await;
            if verdict.is_err() {
                sleep(PAUSE_AFTER_FAILURE).await;
            }
            drop(turn);
            verdict
        });
        verdict.await.map_err(broken)??;
        self.start(password)
    }

    fn start(&self, password: Password) -> Result<String, Refusal> {
        let mut random = [0; 32];
        getrandom::fill(&mut random).map_err(broken)?;
        let token: String = respool_config::hex(random);

        let now = Instant::now();
        self.expire(now);
        let mut open = lock(&self.open);
        let monitor = match open.iter().find(|session| session.monitor.password.is(&password)) {
            Some(session) => session.monitor.clone(),
            None => Monitor::start(&self.roster.targets(), password).into(),
        };
        if open.len() >= MAX_SESSIONS {
            open.sort_by_key(|session| session.used);
            open.remove(0);
        }
        open.push(Session { token: token.clone(), monitor, started: now, used: now });
        Ok(token)
    }

    pub fn find(&self, token: &str) -> Option<Arc<Monitor>> {
        let now = Instant::now();
        self.expire(now);
        let mut open = lock(&self.open);
        let session = open.iter_mut().find(|session| session.has(token))?;
        session.used = now;
        Some(session.monitor.clone())
    }

    pub fn close(&self, token: &str) {
        lock(&self.open).retain(|session| !session.has(token));
    }

    /// With its last session, a monitor stops polling and forgets its password.
    pub async fn keep_expiring(&self) {
        loop {
            sleep(Duration::from_secs(10)).await;
            self.expire(Instant::now());
        }
    }

    fn expire(&self, now: Instant) {
        lock(&self.open).retain(|session| session.is_live(now));
    }
}

/// One proxy's word is enough, so that the page opens while others are down.
async fn verify(targets: Vec<Target>, password: Password) -> Result<(), Refusal> {
    let mut attempts = JoinSet::new();
    for target in targets {
        let password = password.clone();
        attempts.spawn(async move { (password.log_in(&target).await.err(), target) });
    }
    let (mut denial, mut outage) = (None, "The fleet has no proxy that can be reached.".to_owned());
    while let Some(attempt) = attempts.join_next().await {
        match attempt.map_err(broken)? {
            (None, _) => return Ok(()),
            (Some(Error::Denied(cause)), _) => denial = Some(cause),
            (Some(other), target) => outage = format!("No proxy answers. {target}: {other}"),
        }
    }
    let Some(denial) = denial else { return Err(Refusal(StatusCode::BAD_GATEWAY, outage)) };
    let cause = match denial.split(' ').next() {
        Some("WRONGPASS") => "The password is wrong, or the proxy's config has none under [admin].",
        Some("NOAUTH" | "NOPERM") => "The proxy needs its admin password.",
        _ => &denial,
    };
    Err(Refusal::new(StatusCode::UNAUTHORIZED, cause))
}

fn broken(cause: impl ToString) -> Refusal {
    Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, cause)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::Address;

    /// The tests never yield, so its pollers never run.
    fn sessions() -> Sessions {
        let address = Address::Unix("unused".into());
        let named = vec![Target { address, tls: None, timeout: QUEUE_TIME }];
        Sessions::new(Roster { named, ..Roster::default() }, true)
    }

    fn start(sessions: &Sessions, password: &str) -> String {
        sessions.start(Password::new(password.into())).ok().unwrap()
    }

    #[tokio::test]
    async fn only_sessions_with_one_password_share_what_they_see() {
        let sessions = sessions();
        let [a, b, c] = ["x", "x", "y"].map(|it| sessions.find(&start(&sessions, it)).unwrap());
        assert!(Arc::ptr_eq(&a, &b) && !Arc::ptr_eq(&a, &c));
    }

    #[tokio::test]
    async fn the_session_that_was_idle_longest_makes_room() {
        let sessions = sessions();
        let tokens: Vec<_> = (0..MAX_SESSIONS).map(|_| start(&sessions, "x")).collect();
        lock(&sessions.open)[0].used += QUEUE_TIME;
        start(&sessions, "x");
        let ended: Vec<_> = tokens.iter().filter(|token| sessions.find(token).is_none()).collect();
        assert_eq!(ended, [&tokens[1]]);
    }

    #[tokio::test]
    async fn a_session_ends_when_idle_or_old_and_its_monitor_with_it() {
        let sessions = sessions();
        let (idle, _busy) = (start(&sessions, "x"), start(&sessions, "x"));
        let monitor = Arc::downgrade(&sessions.find(&idle).unwrap());
        let now = Instant::now();
        lock(&sessions.open)[1].used = now + LIFETIME;
        sessions.expire(now + IDLE_TIME);
        assert!(sessions.find(&idle).is_none() && monitor.upgrade().is_some());
        sessions.expire(now + LIFETIME);
        assert!(monitor.upgrade().is_none());
    }
}
