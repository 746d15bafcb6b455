//! Which server takes over.

use std::cmp::Reverse;
use std::time::Duration;

use anyhow::{Result, anyhow};

use super::server::Server;
use super::sight::Sight;

/// A replica that lost its link so long before the primary was lost lacks too much.
const MOST_UNLINKED: Duration = Duration::from_secs(60);

/// The fit one that has most of `stream`, which is `None` if any will do.
pub fn choose<'a, 'b>(
    primary: &Server,
    stream: Option<&str>,
    candidates: &'b [(&'a Server, Sight)],
) -> Result<&'b (&'a Server, Sight)> {
    let lost_for = primary.last_seen().map(|(at, _)| at.elapsed());
    let flaw = |(server, sight): &(&Server, Sight)| flaw(&server.address, sight, stream, lost_for);
    let fit = candidates.iter().filter(|it| flaw(it).is_none());
    fit.min_by_key(|(_, sight)| rank(sight)).ok_or_else(|| {
        let explain = |it: &(&Server, Sight)| Some(format!("{} {}", it.0.address, flaw(it)?));
        let flaws: Vec<_> = candidates.iter().filter_map(explain).collect();
        let flaws = if flaws.is_empty() { "no replica answers".into() } else { flaws.join(", ") };
        anyhow!("nothing can replace {}: {flaws}", primary.address)
    })
}

/// The lowest wins.
fn rank(sight: &Sight) -> impl Ord + use<> {
    (Reverse(sight.offset), !sight.is_primary(), sight.priority)
}

fn flaw(
    address: &str,
    sight: &Sight,
    stream: Option<&str>,
    lost_for: Option<Duration>,
) -> Option<&'static str> {
    let unlinked = sight.unlinked_seconds.map(Duration::from_secs);
    let is_stale = unlinked.zip(lost_for).is_some_and(|(it, lost)| it > lost + MOST_UNLINKED);
    let flaws = [
        (sight.is_loading, "is loading"),
        (stream.is_some_and(|it| !sight.descends_from(it)), "has another replication history"),
        (!sight.is_primary() && !sight.is_linked && unlinked.is_none(), "has not synced yet"),
        (is_stale, "lost its link long before"),
        (sight.priority == 0, "has replica-priority 0"),
        (address.starts_with("unix:"), "has no address that replicas can use"),
    ];
    flaws.into_iter().find_map(|(has, flaw)| has.then_some(flaw))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_is_unfit_for_each_of_its_flaws() {
        let fit = Sight {
            stream: "ours".into(),
            follows: Some("old:1".into()),
            unlinked_seconds: Some(100),
            priority: 100,
            ..Sight::default()
        };
        let flaw = |change: fn(&mut Sight)| {
            let mut sight = fit.clone();
            change(&mut sight);
            flaw("new:1", &sight, Some("ours"), Some(Duration::from_secs(50))).unwrap_or("fit")
        };
        assert_eq!(flaw(|_| {}), "fit");
        assert_eq!(flaw(|it| it.is_loading = true), "is loading");
        assert_eq!(flaw(|it| it.stream = "other".into()), "has another replication history");
        assert_eq!(flaw(|it| it.unlinked_seconds = None), "has not synced yet");
        assert_eq!(flaw(|it| it.unlinked_seconds = Some(111)), "lost its link long before");
        assert_eq!(flaw(|it| it.priority = 0), "has replica-priority 0");
    }
}
