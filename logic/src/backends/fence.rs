//! How links log in where slots can move, so that the manager can shut out a proxy that routes by
//! an old layout.
//!
//! A link names itself after its epoch, and then tries the manager's copies of its user, the most
//! wanted last. A failed AUTH changes nothing, so it ends up as the best one that exists: with no
//! manager, or on a server that has restarted, as the user itself. The manager takes the keys away
//! from an old epoch's copy, whose requests are then refused unexecuted and can be sent again.
//!
//! The user itself is not good enough for a server that takes part in a move, nor for a proxy that
//! any server has shown to be out of date.

use respool_abi::{ConnId, Host, Shell};
use respool_fleet::fence::Stand;

use super::link::{Errand, Link, Profile, Role};
use super::node::NodeKind;
use super::{Backends, Place, groups};
use crate::config::Moving;
use crate::protocol::frame::Frame;

/// The manager may shut an epoch out between a link's login and its check.
const LOGINS_IN_A_ROW: u8 = 2;
const OUTDATED: &str = "DENIED this proxy's layout is out of date";
const UNPREPARED: &str = "DENIED it has no user for the move under way; is a manager running?";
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

    fn is_outdated(&self, place: Place) -> bool {
        let pool = self.pool(place.pool);
        pool.config.epoch.as_ref().is_some_and(|epoch| pool.past_epoch == Some(epoch.number))
    }

    /// Changes whenever links to the node must log in anew. Zero if they have no epochs.
    pub fn stamp(&self, place: Place) -> u64 {
        let pool = self.pool(place.pool);
        let is_server = pool.node(place.node).kind == NodeKind::Server;
        let Some(epoch) = pool.config.epoch.as_ref().filter(|_| is_server) else { return 0 };
        let opened = epoch.moving.as_ref().is_some_and(|it| it.begun) && self.is_source(place);
        1 + 4 * epoch.number + 2 * u64::from(self.is_outdated(place)) + u64::from(opened)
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
        let pool = &self.pools[usize::from(place.pool)];
        let config = &pool.config;
        let takes_part =
            is_source || config.moving().is_some_and(|it| groups::has(pool, it.to, place.node));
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
        // Such a server must be one that the manager can stop, and has not seen restart empty.
        let copies = [
            (!link.is_ahead).then_some((Stand::Shut, Errand::Ignore)),
            Some((
                Stand::Epoch(epoch.number),
                if takes_part { Errand::EnterEpoch } else { Errand::Ignore },
            )),
            is_source
                .then_some((Stand::Opened(epoch.number), Errand::FindOpened(epoch.number as u16))),
        ];
        for (stand, errand) in copies.into_iter().flatten() {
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
        let Some(&Link { place, profile, .. }) = self.links.get(conn) else { return Ok(()) };
        let pool = self.pool(place.pool);
        let Some(epoch) = &pool.config.epoch else { return Ok(()) };
        let has_begun = |it: &Moving| it.begun && groups::owner(pool, it.from) == place.node;
        match (errand, reply.error()) {
            _ if self.is_outdated(place) => return Err(OUTDATED.into()),
            (Errand::EnterEpoch, Some(_)) => return Err(UNPREPARED.into()),
            (Errand::FindOpened(number), _) if number != epoch.number as u16 => {}
            (Errand::FindOpened(_), None) => self.begin_move(shell, place.pool),
            // A login that was sent before the move began is being done again.
            (Errand::FindOpened(_), Some(_)) => {
                let is_last = self.links.get(conn).is_some_and(|link| link.setup_left == 1);
                if is_last && epoch.moving.as_ref().is_some_and(has_begun) {
                    return Err(UNPREPARED.into());
                }
            }
            (Errand::ListEpochs, _) => {
                let epochs =
                    reply.items().filter_map(|user| epoch.names.read_user(user.text()?)?.0.epoch());
                // The users of the next epoch are always ready.
                let (theirs, ours) =
                    (epochs.max().map(|next| next.saturating_sub(1)), epoch.number);
                let is_stuck =
                    self.links.get(conn).is_some_and(|link| link.denials > LOGINS_IN_A_ROW);
                if is_stuck && theirs > Some(ours) {
                    self.pool_mut(place.pool).past_epoch = Some(ours);
                    self.refresh_logins(shell);
                    return Err(OUTDATED.into());
                } else if is_stuck {
                    // For a script user this reads as a refusal, which does not count against the server.
                    return Err("NOPERM its user may not PING".into());
                }
                let is_ahead = theirs.is_some_and(|theirs| theirs + 1 < ours);
                self.links.get_mut(conn).into_iter().for_each(|link| link.is_ahead = is_ahead);
                self.enter_epoch(shell, conn, profile);
            }
            (_, Some(error)) if is_denial(error) => {
                let login = pool.config.login.clone();
                let Some(link) = self.links.get_mut(conn) else { return Ok(()) };
                link.denials += 1;
                link.log_in(shell, &login);
                link.run_errand(shell, Errand::ListEpochs, &["ACL", "USERS"]);
            }
            (_, Some(error)) if !error.starts_with(b"BUSY") => {
                return Err(String::from_utf8_lossy(error).into());
            }
            (Errand::CheckEpoch, _) => {
                let Some(link) = self.links.get_mut(conn) else { return Ok(()) };
                (link.denials, link.is_ahead, link.checked) =
                    (0, false, (link.stamp, shell.now_us()));
            }
            _ => {}
        }
        Ok(())
    }
}
