//! The replies to commands that the proxy sent for itself.

use respool_abi::{ConnId, Host};

use super::replies::{handle_reply, lose, next_shares};
use super::{borrowing, pull, retry};
use crate::backends::link::{Errand, Ticket};
use crate::backends::{discovery, fence, groups, replication};
use crate::clients::Clients;
use crate::clients::entry::Reply;
use crate::context::Context;
use crate::metrics::backends::Meter;
use crate::protocol::frame::Frame;

pub fn handle(cx: &mut Context, clients: &mut Clients, conn: ConnId, ticket: Ticket, reply: Reply) {
    let Some(link) = cx.backends.links.get(conn).filter(|_| ticket.errand != Errand::Ignore) else {
        // So an idle proxy, too, finds out that its epoch is over.
        if fence::is_denial(Frame(reply.bytes(cx.shell)).error().unwrap_or_default()) {
            cx.backends.log_in_again(cx.shell, conn);
        }
        return reply.discard(cx.shell);
    };
    let is_own_user = link.profile.user == 0;
    let (place, database, reply) = (link.place, link.profile.database, reply.into_vec(cx.shell));
    let reply = Frame(&reply);
    if ticket.errand.is_about_epochs()
        && let Err(cause) = cx.backends.handle_login(cx.shell, conn, ticket.errand, reply)
    {
        if is_own_user {
            cx.backends.node_failed(cx.shell, place, &cause);
        }
        return lose(cx, clients, conn, &cause);
    }
    let Some(link) = cx.backends.links.get_mut(conn) else { return };
    match (ticket.errand, reply.error()) {
        (Errand::Setup | Errand::Greet, Some(error))
            if ticket.errand == Errand::Setup || !error.starts_with(b"BUSY") =>
        {
            lose(cx, clients, conn, &super::without_arguments(error));
        }
        (Errand::Setup | Errand::Greet | Errand::CheckEpoch | Errand::ListEpochs, _) => {
            link.setup_left -= 1;
            if link.setup_left == 0 {
                let (borrower, is_new) =
                    (link.borrower, !std::mem::replace(&mut link.was_ready, true));
                cx.backends.woken = true;
                if let Some(client) = clients.touch(cx.shell, borrower).filter(|_| is_new) {
                    borrowing::connected(cx, client);
                }
            }
        }
        (Errand::Slots, _) => discovery::handle_slots(cx.backends, cx.shell, place, reply),
        (Errand::ServerInfo, _) => {
            discovery::handle_server_info(cx.backends.pool_mut(place.pool), reply)
        }
        (Errand::Commands, _) => {
            discovery::handle_commands(
                cx.backends.pool_mut(place.pool),
                reply,
                cx.commands,
                cx.now_us,
            );
            cx.backends.woken = true;
        }
        (Errand::Locate, error) => retry::located(cx, place, error.unwrap_or_default()),
        (Errand::Replication, _) => replication::handle_info(cx.backends, cx.shell, place, reply),
        (Errand::FailoverEpoch(_), _) => groups::handle_epoch(cx.backends, place, reply),
        (Errand::PrimaryAddress(group), _) => {
            groups::handle_address(cx.backends, cx.shell, place, group.into(), reply)
        }
        (Errand::OtherSentinels(group), _) => {
            groups::handle_sentinels(
                cx.backends.pool_mut(place.pool),
                place.node,
                group.into(),
                reply,
                cx.now_us,
            );
        }
        (Errand::Databases, _) => cx.sampler.handle_databases(cx.backends, cx.shell, place, reply),
        (Errand::SamplePage, _) => cx.sampler.handle_page(
            &cx.config.tenants,
            cx.backends,
            cx.shell,
            (place, database),
            reply,
        ),
        (Errand::SampleSize, _) => cx.sampler.handle_size((place, database), reply),
        (Errand::TryMulti, error) => {
            let denied =
                error.filter(|error| error.starts_with(b"NOPERM") || error.starts_with(b"ERR"));
            cx.backends.pool_mut(place.pool).refuses_multi =
                denied.map(|error| String::from_utf8_lossy(error).into());
        }
        (Errand::CacheTtl, _) => cx.cache.handle_ttl(ticket.number, reply),
        (Errand::CacheFill, _) => {
            cx.cache.end_fill(ticket.number, reply);
            link.shared_reply = cx.shell.hold(reply.0);
            let meter = Meter::of(cx, place);
            // The backend has answered once, however many share it.
            if next_shares(cx, conn) {
                handle_reply(cx, clients, conn, meter, Reply::Bytes(reply.0));
            }
        }
        (Errand::TrackerPing, None) => cx.cache.trackers.answered(place),
        (Errand::Lease, _) => crate::leases::answered(cx, conn, ticket.number, reply),
        (Errand::Pull, _) => pull::answered(cx, clients, (conn, place), &ticket, Some(reply)),
        (Errand::Ignore | Errand::TrackerPing | Errand::EnterEpoch | Errand::FindOpened(_), _) => {}
    }
}
