//! Whether a proxy does worse after a change than before it.

use std::time::Duration;

use respool_fleet::{Report, Traffic};

/// Any other error can be a client's own mistake.
const BACKEND_CODES: [&str; 2] = ["UNAVAILABLE", "UNCERTAIN"];
/// Of the requests, by which an error must have become more common.
const LEAST_RISE: f64 = 0.01;

pub struct Baseline {
    /// The last one before the change.
    pub report: Report,
    /// In the moments before that.
    lately: Traffic,
    ever: Traffic,
}

fn since(earlier: &Report, later: &Report) -> Traffic {
    let (Some(earlier), Some(later)) = (&earlier.traffic, &later.traffic) else {
        return Traffic::default();
    };
    let rise = |(code, count): (&String, &u64)| {
        (code.clone(), count.saturating_sub(earlier.errors.get(code).copied().unwrap_or(0)))
    };
    Traffic {
        at_ms: later.at_ms.saturating_sub(earlier.at_ms),
        requests: later.requests.saturating_sub(earlier.requests),
        errors: later.errors.iter().map(rise).collect(),
        dropped_clients: later.dropped_clients.saturating_sub(earlier.dropped_clients),
    }
}

pub fn time_between(earlier: &Report, later: &Report) -> Duration {
    Duration::from_millis(since(earlier, later).at_ms)
}

fn share(traffic: &Traffic, code: &str) -> f64 {
    traffic
        .errors
        .get(code)
        .map_or(0.0, |&count| count as f64 / traffic.requests.max(count).max(1) as f64)
}

impl Baseline {
    pub fn new(first: &Report, last: Report) -> Self {
        Self {
            lately: since(first, &last),
            ever: last.traffic.clone().unwrap_or_default(),
            report: last,
        }
    }

    pub fn requests(&self) -> u64 {
        self.lately.requests
    }

    /// What has happened until this report is not the change's doing.
    pub fn start_at(&mut self, report: &Report) {
        self.report = report.clone();
    }

    /// `began` is the first report after the change.
    pub fn traffic(&self, began: &Report, now: &Report) -> Traffic {
        since(if self.report.traffic.is_some() { &self.report } else { began }, now)
    }

    pub fn fault(&self, began: &Report, now: &Report) -> Option<String> {
        if now.panics > self.report.panics {
            return Some("it has panicked; see its log".into());
        }
        let traffic = self.traffic(began, now);
        self.newly_unreachable(now)
            .or_else(|| self.newly_turned_away(now))
            .or_else(|| self.more_drops(&traffic))
            .or_else(|| self.more_errors(&traffic))
    }

    fn newly_turned_away(&self, now: &Report) -> Option<String> {
        let is_new =
            |address: &String| !self.report.turned_away.values().any(|it| it.contains_key(address));
        now.turned_away.iter().find_map(|(pool, causes)| {
            let (address, cause) = causes.iter().find(|(address, _)| is_new(address))?;
            Some(format!("backend {address} of pool {pool} turns it away: {cause}"))
        })
    }

    /// By time and not by requests, as a client that is shut out makes none.
    fn more_drops(&self, traffic: &Traffic) -> Option<String> {
        let (count, before) = (traffic.dropped_clients, self.lately.dropped_clients);
        let expected = before as f64 * traffic.at_ms as f64 / self.lately.at_ms.max(1) as f64;
        (count as f64 > 1.5 * expected + 3.0 * expected.sqrt()).then(|| {
            format!(
                "it has closed or refused {count} of its clients, against {before} just before; \
                 a change that is meant to do so needs --watch 0s"
            )
        })
    }

    fn newly_unreachable(&self, now: &Report) -> Option<String> {
        let is_new = |address: &&String| {
            !self.report.unreachable.values().flatten().any(|it| it == *address)
        };
        now.unreachable.iter().find_map(|(pool, addresses)| {
            Some(format!(
                "it cannot reach backend {} of pool {pool}",
                addresses.iter().find(is_new)?
            ))
        })
    }

    fn more_errors(&self, traffic: &Traffic) -> Option<String> {
        traffic.errors.iter().find_map(|(code, &count)| {
            // A client's mistakes come and go, but an old outage is no excuse for a new one.
            let ever = Some(&self.ever).filter(|_| !BACKEND_CODES.contains(&code.as_str()));
            let usual = share(&self.lately, code).max(ever.map_or(0.0, |ever| share(ever, code)));
            let requests = traffic.requests.max(count);
            let expected = usual * requests as f64;
            let by_chance = 2.0 + 3.0 * expected.sqrt();
            let allowed =
                expected + by_chance.max(expected / 2.0).max(LEAST_RISE * requests as f64);
            (count as f64 > allowed).then(|| {
                let before = usual * 100.0;
                format!(
                    "{count} of {requests} requests got {code} errors, against {before:.1}% before"
                )
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Requests and errors: long ago, just before the change, and after it.
    fn fails(code: &str, spans: [(u64, u64); 3]) -> bool {
        let mut total = (0, 0);
        let [first, last, now] = spans.map(|(requests, errors)| {
            total = (total.0 + requests, total.1 + errors);
            let traffic = Traffic {
                requests: total.0,
                errors: [(code.into(), total.1)].into(),
                ..Traffic::default()
            };
            Report { traffic: Some(traffic), ..Report::default() }
        });
        Baseline::new(&first, last).fault(&now, &now).is_some()
    }

    #[test]
    fn only_a_clear_rise_in_errors_counts() {
        assert!(fails("ERR", [(0, 0), (1000, 0), (1000, 20)]));
        assert!(fails("ERR", [(0, 0), (0, 0), (3, 3)]));
        assert!(fails("ERR", [(0, 0), (1000, 500), (1000, 1000)]));
        assert!(!fails("ERR", [(0, 0), (1000, 0), (1000, 9)]));
        assert!(!fails("ERR", [(0, 0), (1000, 200), (1000, 260)]));
        assert!(!fails("WRONGTYPE", [(9000, 2000), (1000, 0), (1000, 200)]));
        assert!(fails("UNAVAILABLE", [(9000, 2000), (1000, 0), (1000, 200)]));
    }
}
