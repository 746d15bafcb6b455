//! How links log in where slots can move, so that the manager can shut out a proxy that routes by
//! an old layout.
//!
//! A link names itself after its epoch, and then tries the manager's copies of its user, the most
//! wanted last. A failed AUTH changes nothing, so it ends up as the best one that exists: with no
//! manager, or on a server that has restarted, as the user itself. The manager takes the keys away
//! from an old epoch's copy, whose requests are then refused unexecuted and can be sent again.

use respool_abi::{ConnId, Shell};
use respool_fleet::fence::Stand;

use super::link::{Errand, Profile, Role};
use super::node::NodeKind;
use super::{Backends, Place, groups};
use crate::protocol::frame::Frame;

/// The manager may shut an epoch out between a link's login and its check.
const LOGINS_IN_A_ROW: u8 = 2;
const DENIALS: [&str; 3] =
    ["NOPERM this user has no permissions to ", "NOPERM No permissions to access", "NOPERM User "];

/// Whether this is how a server refuses a whole request or transaction of a user that is shut out.
pub fn is_denial(error: &[u8]) -> bool {
    let error =
        error.strip_prefix(b"EXECABORT Transaction discarded because of: ").unwrap_or(error);
    DENIALS.iter().any(|start| error.starts_with(start.as_bytes()))
}

impl Backends {
    fn is_source(&self, place: Place) -> bool {
        let pool = self.pool(place.pool);
        pool.config.moving().is_some_and(|moving| groups::has(pool, moving.from, place.node))
    }

    /// Changes whenever links to the node must log in anew. Zero if they have no epochs.
    pub fn stamp(&self, place: Place) -> u64 {
        let pool = self.pool(place.pool);
        let is_server = pool.node(place.node).kind == NodeKind::Server;
        let Some(epoch) = pool.config.epoch.as_ref().filter(|_| is_server) else { return 0 };
        let opened = epoch.moving.as_ref().is_some_and(|it| it.begun) && self.is_source(place);
        1 + 2 * epoch.number + u64::from(opened)
    }

    /// Whether the link logs in for an epoch. Those that touch no key do not.
    pub(super) fn is_fenced(&self, place: Place, role: Role) -> bool {
        matches!(role, Role::Shared | Role::Private) && self.stamp(place) != 0
    }

    /// Makes the link one of `profile`, in the current epoch. It is ready when the backend agrees.
    pub(super) fn enter_epoch(
        &mut self,
        shell: &mut Shell,
        conn: ConnId,
        profile: Profile,
    ) -> Option<()> {
        let place = self.links.get(conn)?.place;
        let (stamp, is_source) = (self.stamp(place), self.is_source(place));
        let config = &self.pools[usize::from(place.pool)].config;
        let login =
            if profile.user == 0 { &config.login } else { self.script_users.get(&profile.user)? };
        let (epoch, link) = (config.epoch.as_ref()?, self.links.get_mut(conn)?);
        // A new link is the default user already, and must not need the right to say so.
        if config.login.password.is_some() || link.stamp != 0 {
            link.log_in(shell, &config.login);
        }
        link.run_errand(
            shell,
            Errand::Ignore,
            &["CLIENT", "SETNAME", &epoch.names.link(epoch.number, self.link_id)],
        );
        link.profile.user = 0;
        link.switch_to(shell, profile, login);
        // Until the move has begun, a link to its source must be one that the manager can stop.
        let awaits_move = is_source && epoch.moving.as_ref().is_some_and(|it| !it.begun);
        let copies = [
            (Stand::Shut, Errand::Ignore),
            (
                Stand::Epoch(epoch.number),
                if awaits_move { Errand::EnterEpoch } else { Errand::Ignore },
            ),
            (Stand::Opened(epoch.number), Errand::FindOpened(epoch.number as u16)),
        ];
        for (stand, errand) in copies.into_iter().take(2 + usize::from(is_source)) {
            let user = epoch.names.user(stand, login.username.as_deref().unwrap_or("default"));
            let password = login.password.as_ref().map_or("", |password| password.reveal());
            link.run_errand(shell, errand, &["AUTH", &user, password]);
        }
        link.run_errand(shell, Errand::CheckEpoch, &["PING"]);
        link.stamp = stamp;
        Some(())
    }

    /// After a denial. What was sent before is refused too, and nothing is sent meanwhile, so the
    /// requests keep their order.
    pub fn log_in_again(&mut self, shell: &mut Shell, conn: ConnId) {
        if let Some(profile) =
            self.links.get(conn).filter(|it| it.setup_left == 0).map(|it| it.profile)
        {
            self.enter_epoch(shell, conn, profile);
        }
    }

    /// Private links catch up when they are next used.
    pub fn refresh_logins(&mut self, shell: &mut Shell) {
        let shared = self.links.awake().filter(|link| link.role == Role::Shared);
        let outdated = shared.filter(|link| link.stamp != self.stamp(link.place));
        for (conn, profile) in outdated.map(|link| (link.conn, link.profile)).collect::<Vec<_>>() {
            self.enter_epoch(shell, conn, profile);
        }
    }

    /// Takes the reply to one of the errands above. With an error, the link is of no use.
    pub fn handle_login(
        &mut self,
        shell: &mut Shell,
        conn: ConnId,
        errand: Errand,
        reply: Frame,
    ) -> Result<(), String> {
        let Some(link) = self.links.get_mut(conn) else { return Ok(()) };
        let (place, profile) = (link.place, link.profile);
        match (errand, reply.error()) {
            (Errand::EnterEpoch, Some(_)) => {
                return Err(
                    "DENIED it has no user for the move that is announced; is a manager running?"
                        .into(),
                );
            }
            (Errand::FindOpened(epoch), None) => {
                let current = self.pool(place.pool).config.epoch.as_ref();
                if current.is_some_and(|it| it.number as u16 == epoch) {
                    self.begin_move(shell, place.pool);
                }
            }
            (Errand::CheckEpoch, Some(error)) if is_denial(error) => {
                link.denials += 1;
                // A script user's trouble must not count against the server.
                if link.denials > LOGINS_IN_A_ROW && profile.user != 0 {
                    return Err(String::from_utf8_lossy(error).into());
                } else if link.denials > LOGINS_IN_A_ROW {
                    return Err(
                        "DENIED this proxy's layout is out of date, or its user may not PING"
                            .into(),
                    );
                }
                self.enter_epoch(shell, conn, profile);
            }
            (Errand::CheckEpoch, Some(error)) if !error.starts_with(b"BUSY") => {
                return Err(String::from_utf8_lossy(error).into());
            }
            (Errand::CheckEpoch, _) => (link.denials, link.confirmed) = (0, link.stamp),
            _ => {}
        }
        Ok(())
    }
}
