//! The names by which links and backend users show their epoch. Proxies and managers of different
//! versions must agree on them.

/// The names for one pool of one fleet. They have only characters that Redis allows.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(transparent)]
pub struct Names(String);

/// A copy of a backend user that the manager keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stand {
    /// Has no keys. A link falls back on it if its epoch has no user.
    Shut,
    Epoch(u64),
    /// Takes over from its epoch on a move's source, at the moment when the move begins.
    Opened(u64),
}

impl Names {
    pub fn new(fleet: &str, pool: &str) -> Self {
        let plain = |byte: u8| match byte {
            b'-' | b'_' | b'.' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => {
                char::from(byte).to_string()
            }
            _ => format!("%{byte:02x}"),
        };
        Self(format!("respool:{fleet}:{}:", String::from_iter(pool.bytes().map(plain))))
    }

    pub fn user(&self, stand: Stand, original: &str) -> String {
        match stand {
            Stand::Shut => format!("{}shut:{original}", self.0),
            Stand::Epoch(epoch) => format!("{}{epoch}:{original}", self.0),
            Stand::Opened(epoch) => format!("{}{epoch}+:{original}", self.0),
        }
    }

    /// The stand and the original, if this is one of the pool's copies.
    pub fn read_user<'a>(&self, user: &'a str) -> Option<(Stand, &'a str)> {
        let (stand, original) = user.strip_prefix(&self.0)?.split_once(':')?;
        let stand = match stand.strip_suffix('+') {
            _ if stand == "shut" => Stand::Shut,
            Some(epoch) => Stand::Opened(epoch.parse().ok()?),
            None => Stand::Epoch(stand.parse().ok()?),
        };
        Some((stand, original))
    }

    pub fn link(&self, epoch: u64, link_id: u64) -> String {
        format!("{}{epoch}:{link_id:x}", self.0)
    }

    /// The epoch and the proxy's `link_id`.
    pub fn read_link(&self, name: &str) -> Option<(u64, u64)> {
        let (epoch, link_id) = name.strip_prefix(&self.0)?.split_once(':')?;
        Some((epoch.parse().ok()?, u64::from_str_radix(link_id, 16).ok()?))
    }

    pub fn manager(&self, term: i64) -> String {
        format!("{}manager:{term}", self.0)
    }

    pub fn read_manager(&self, name: &str) -> Option<i64> {
        name.strip_prefix(&self.0)?.strip_prefix("manager:")?.parse().ok()
    }
}

impl Stand {
    pub fn epoch(self) -> Option<u64> {
        match self {
            Self::Shut => None,
            Self::Epoch(epoch) | Self::Opened(epoch) => Some(epoch),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_as_they_are_and_pools_stay_apart() {
        let (names, other) = (Names::new("prod", "a: b"), Names::new("prod", "a"));
        for (stand, user) in [
            (Stand::Shut, "respool:prod:a%3a%20b:shut:x:y"),
            (Stand::Epoch(7), "respool:prod:a%3a%20b:7:x:y"),
            (Stand::Opened(7), "respool:prod:a%3a%20b:7+:x:y"),
        ] {
            assert_eq!(names.user(stand, "x:y"), user);
            assert_eq!(
                (names.read_user(user), other.read_user(user)),
                (Some((stand, "x:y")), None)
            );
        }
        assert_eq!(other.link(3, 255), "respool:prod:a:3:ff");
        assert_eq!(other.read_link(&other.link(3, 255)), Some((3, 255)));
        assert_eq!(
            (other.read_link(&other.manager(9)), other.read_manager(&other.manager(9))),
            (None, Some(9))
        );
    }
}
