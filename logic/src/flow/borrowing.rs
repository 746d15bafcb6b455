//! The private links that a client borrows: to hold its watch, to block in, and to be tracked on.

use respool_abi::ConnId;

use super::dispatch::{Way, closed_way};
use crate::backends::Place;
use crate::backends::link::Errand;
use crate::clients::Client;
use crate::clients::entry::{Gather, Marks, mark};
use crate::clients::session::TrackingMode;
use crate::context::Context;
use crate::protocol::frame::Frame;
use crate::tenants::filter;

/// Tells a client that caches to drop everything.
pub const INVALIDATE_ALL: &[u8] = b">2\r\n$10\r\ninvalidate\r\n_\r\n";

/// The client's own link to a node, borrowed and set up if need be.
pub fn way_to(cx: &mut Context, client: &mut Client, place: Place, marks: Marks) -> Way {
    let Some(conn) = link_to(client, place).or_else(|| borrow(cx, client, place)) else {
        let reason = "all the links that limits.private_links allows are in use";
        return closed_way(cx, place, reason);
    };
    let mut profile = super::dispatch::profile_for(cx, client, marks);
    if let Some(link) = cx.backends.links.get(conn).filter(|_| marks & mark::URGENT != 0) {
        (profile.database, profile.user) = (link.profile.database, link.profile.user);
    }
    let ready = cx.backends.switch(cx.shell, conn, profile).is_some_and(|link| link.is_ready());
    if ready { Way::Open(conn) } else { closed_way(cx, place, "no connection within the timeout") }
}

fn link_to(client: &Client, place: Place) -> Option<ConnId> {
    client.borrowed.iter().find(|(at, _)| *at == place).map(|&(_, conn)| conn)
}

fn borrow(cx: &mut Context, client: &mut Client, place: Place) -> Option<ConnId> {
    // Clients that each kept one link while waiting for another could wait for ever.
    return_unneeded(cx, client);
    let limit = cx.config.limits.private_links.div_ceil(cx.placement.workers as usize);
    let prefix = cx.prefix();
    let link = cx.backends.lend_link(cx.shell, place, client.conn(), limit)?;
    if let Some(tracking) = &client.session.tracking {
        link.run_errand(cx.shell, Errand::Setup, &tracking.command(prefix));
    }
    client.borrowed.push((place, link.conn));
    Some(link.conn)
}

/// Whether an EXEC sent to `place` would run on the link that has the client's whole watch.
pub fn watch_stands(client: &Client, place: Option<Place>) -> bool {
    let link = place.and_then(|place| link_to(client, place));
    client.watch.as_ref().is_some_and(|watch| !watch.broken && link == Some(watch.link))
}

/// A WATCH has ended: on `link` if it succeeded.
pub fn watched(client: &mut Client, link: Option<ConnId>, asked: bool) {
    let Some(watch) = &mut client.watch else { return };
    match link {
        Some(link) if watch.link == ConnId::default() => (watch.link, watch.asked) = (link, asked),
        // A pipelined EXEC may follow, and must not commit unguarded.
        link => watch.broken |= link != Some(watch.link),
    }
}

pub fn unwatch(cx: &mut Context, client: &mut Client) {
    if client.watch.take().is_some() {
        run_on_each(cx, client, Errand::Ignore, &[b"UNWATCH"]);
    }
}

pub fn run_on_each(cx: &mut Context, client: &Client, errand: Errand, words: &[impl AsRef<[u8]>]) {
    for &(_, conn) in &client.borrowed {
        if let Some(link) = cx.backends.links.get_mut(conn) {
            link.run_errand(cx.shell, errand, words);
        }
    }
}

/// Gives back the links that are doing nothing for the client.
pub fn return_unneeded(cx: &mut Context, client: &mut Client) {
    if client.session.tracking.is_some() {
        return;
    }
    client.borrowed.retain(|&(_, conn)| {
        // Only a broken watch can have left something behind on another link.
        let watching = client.watch.as_ref().is_some_and(|it| it.broken || it.link == conn);
        let owes = cx.backends.links.get(conn).is_some_and(|link| !link.tickets.is_empty());
        let needed = watching || (owes && !client.queue.is_empty());
        if !needed {
            cx.backends.take_back(cx.shell, conn, true);
        }
        needed
    });
}

/// For a client that has gone.
pub fn return_all(cx: &mut Context, client: &mut Client) {
    let clean =
        client.session.tracking.is_none() && client.watch.as_ref().is_none_or(|it| !it.broken);
    if clean {
        unwatch(cx, client);
    }
    for (_, conn) in client.borrowed.drain(..) {
        cx.backends.take_back(cx.shell, conn, clean);
    }
}

/// With a link, the backend loses what it watched and tracked there.
pub fn lost(cx: &mut Context, client: &mut Client, conn: ConnId, was_ready: bool) {
    client.borrowed.retain(|&(_, borrowed)| borrowed != conn);
    if let Some(watch) = client.watch.as_mut().filter(|watch| watch.link == conn) {
        watch.broken = true;
    }
    if was_ready {
        invalidate(cx, client, INVALIDATE_ALL);
    }
}

/// A client that tracks by prefix must hear of writes on every shard, whether or not it reads
/// there. Returns whether a link is still missing.
pub fn cover_all_shards(cx: &mut Context, client: &mut Client) -> bool {
    if !is_broadcast(client) {
        return false;
    }
    let mut missing = false;
    for (pool, slot) in cx.shards() {
        let place = cx.backends.owner(pool, slot);
        missing |= !matches!(
            place.map(|place| way_to(cx, client, place, mark::URGENT)),
            Some(Way::Open(_))
        );
    }
    missing
}

/// Writes made before a link was there went unreported. During `CLIENT TRACKING` itself the
/// client has cached nothing yet.
pub fn connected(cx: &mut Context, client: &mut Client) {
    let starting =
        client.queue.entries.iter().any(|entry| matches!(entry.gather, Some(Gather::Tracking)));
    if is_broadcast(client) && !starting {
        invalidate(cx, client, INVALIDATE_ALL);
    }
}

fn is_broadcast(client: &Client) -> bool {
    client.session.tracking.as_ref().is_some_and(|it| it.mode == TrackingMode::Broadcast)
}

/// An invalidation must not pass the reply that it makes stale, which may be waiting for its
/// turn. A blocked client has no such reply, and must not be kept waiting.
pub fn invalidate(cx: &mut Context, client: &mut Client, push: &[u8]) {
    let push = &*filter::push_for(cx.tenant_of(client), Frame(push));
    match (&client.session.tracking, client.resp3()) {
        (Some(_), true) if client.is_blocked() => client.queue.send_now(cx.shell, push),
        (Some(_), true) => client.queue.append(cx.shell, push),
        _ => {}
    }
}
