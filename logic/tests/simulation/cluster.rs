//! A small model of Redis Cluster: redirects, migration, transactions, blocking and pub/sub.

use std::collections::{BTreeMap, BTreeSet};

use respool_abi::ConnId;

pub const NODES: usize = 3;

pub type Words = Vec<String>;

pub fn slot_of(key: &str) -> u16 {
    let tag = key.split(['{', '}']).nth(1).unwrap_or(key);
    crc16::State::<crc16::XMODEM>::calculate(tag.as_bytes()) % 16384
}

pub fn bulk(text: &str) -> String {
    format!("${}\r\n{text}\r\n", text.len())
}

pub fn array(items: impl IntoIterator<Item = String>) -> String {
    let items: Vec<_> = items.into_iter().collect();
    format!("*{}\r\n{}", items.len(), items.concat())
}

/// The backend's end of a link.
#[derive(Default)]
pub struct Link {
    pub node: usize,
    pub input: Vec<u8>,
    pub output: Vec<u8>,
    asking: bool,
    queued: Option<(Vec<Words>, bool)>,
    blocked: Option<Words>,
    channels: BTreeSet<String>,
}

#[derive(Default)]
pub struct Cluster {
    pub links: BTreeMap<ConnId, Link>,
    /// The node that has each key, and its value.
    pub data: BTreeMap<String, (usize, String)>,
    /// The slots that are not where they began.
    moved: BTreeMap<u16, usize>,
    /// The slots that are on their way, and where to.
    pub moving: BTreeMap<u16, usize>,
    pub loading: [bool; NODES],
    pub executed: Vec<Words>,
    pub redirects: usize,
}

impl Cluster {
    pub fn owner(&self, slot: u16) -> usize {
        self.moved.get(&slot).copied().unwrap_or(usize::from(slot) * NODES / 16384)
    }

    /// Moves one key of a moving slot, or, when none is left, the slot.
    pub fn advance_move(&mut self, slot: u16) {
        let to = self.moving[&slot];
        match self.data.iter_mut().find(|(key, (node, _))| slot_of(key) == slot && *node != to) {
            Some((_, (node, _))) => *node = to,
            None => _ = (self.moved.insert(slot, to), self.moving.remove(&slot)),
        }
    }

    /// Gives each blocked link something to pop.
    pub fn feed_blocked(&mut self, value: &str) {
        for link in self.links.values_mut().filter(|link| link.blocked.is_some()) {
            link.blocked = None;
            link.output.extend(bulk(value).bytes());
        }
    }

    /// Runs up to `most` of the commands that have arrived on a link.
    pub fn serve(&mut self, id: ConnId, most: usize) {
        for _ in 0..most {
            let link = self.links.get_mut(&id).unwrap();
            let Some(words) = link.blocked.take().or_else(|| take_request(&mut link.input)) else {
                return;
            };
            let reply = self.handle(id, words);
            self.links.get_mut(&id).unwrap().output.extend(reply.bytes());
        }
    }

    fn handle(&mut self, id: ConnId, words: Words) -> String {
        let link = self.links.get_mut(&id).unwrap();
        let (node, asking) = (link.node, link.asking);
        link.asking &= link.queued.is_some() || words[0] == "MULTI";
        match (words[0].as_str(), &mut link.queued) {
            ("ASKING", _) => link.asking = true,
            ("MULTI", queued) => *queued = Some((Vec::new(), false)),
            ("EXEC", queued) => {
                let (commands, spoiled) = queued.take().unwrap();
                link.asking = false;
                let keys: Vec<_> = commands.iter().flat_map(|words| keys_of(words)).collect();
                return match self.refusal(node, asking, &keys) {
                    _ if spoiled => {
                        "-EXECABORT Transaction discarded because of previous errors.\r\n".into()
                    }
                    Some(refusal) => refusal,
                    None => array(
                        commands.into_iter().map(|words| self.run(id, words)).collect::<Vec<_>>(),
                    ),
                };
            }
            _ => {
                let refusal = self.refusal(node, asking, &keys_of(&words));
                let Some((commands, spoiled)) = &mut self.links.get_mut(&id).unwrap().queued else {
                    return refusal.unwrap_or_else(|| self.run(id, words));
                };
                *spoiled |= refusal.is_some();
                commands.push(words);
                return refusal.unwrap_or_else(|| "+QUEUED\r\n".into());
            }
        }
        "+OK\r\n".into()
    }

    fn refusal(&mut self, node: usize, asking: bool, keys: &[&String]) -> Option<String> {
        let slot = slot_of(keys.first()?);
        if self.loading[node] {
            return Some("-LOADING Redis is loading the dataset in memory\r\n".into());
        }
        let here = keys
            .iter()
            .filter(|&&key| self.data.get(key).is_some_and(|(at, _)| *at == node))
            .count();
        let several = keys.iter().any(|key| *key != keys[0]);
        let again = "-TRYAGAIN Multiple keys request during rehashing of slot\r\n".to_owned();
        let refusal = match (self.owner(slot), self.moving.get(&slot).copied()) {
            (owner, Some(to)) if owner == node && here == 0 => {
                format!("-ASK {slot} 10.0.0.{to}:1\r\n")
            }
            (owner, Some(_)) if owner == node && here < keys.len() => again,
            (owner, _) if owner == node => return None,
            (_, Some(to)) if to == node && asking && several && here < keys.len() => again,
            (_, Some(to)) if to == node && asking => return None,
            (owner, _) => format!("-MOVED {slot} 10.0.0.{owner}:1\r\n"),
        };
        self.redirects += 1;
        Some(refusal)
    }

    fn run(&mut self, id: ConnId, words: Words) -> String {
        let link = self.links.get_mut(&id).unwrap();
        let get =
            |key: &String| self.data.get(key).map_or("$-1\r\n".into(), |(_, value)| bulk(value));
        let reply = match words[0].to_uppercase().as_str() {
            "GET" => get(&words[1]),
            "MGET" => array(words[1..].iter().map(get)),
            "APPEND" => {
                self.data.entry(words[1].clone()).or_insert((link.node, String::new())).1 +=
                    &words[2];
                "+OK\r\n".into()
            }
            // A list is a string here, and is popped whole.
            "BLPOP" => match self.data.remove(&words[1]) {
                Some((_, value)) => bulk(&value),
                None => {
                    link.blocked = Some(words);
                    return String::new();
                }
            },
            verb @ ("SUBSCRIBE" | "UNSUBSCRIBE") => {
                _ = if verb == "SUBSCRIBE" {
                    link.channels.insert(words[1].clone())
                } else {
                    link.channels.remove(&words[1])
                };
                array([bulk(&verb.to_lowercase()), bulk(&words[1]), ":1\r\n".into()])
            }
            "PUBLISH" => {
                let message = array(["message", &words[1], &words[2]].map(bulk));
                let listeners =
                    self.links.values_mut().filter(|link| link.channels.contains(&words[1]));
                format!(
                    ":{}\r\n",
                    listeners.map(|link| link.output.extend(message.bytes())).count()
                )
            }
            "CLUSTER" => return self.slots(),
            "COMMAND" => return array([]),
            "INFO" => return bulk("redis_version:7.0.0\r\n"),
            _ => return "+OK\r\n".into(),
        };
        self.executed.push(words);
        reply
    }

    fn slots(&self) -> String {
        let edges =
            self.moved.keys().flat_map(|&slot| [slot, slot + 1]).chain([0, 5462, 10923, 16384]);
        let edges: Vec<_> = edges.collect::<BTreeSet<_>>().into_iter().collect();
        array(edges.windows(2).map(|pair| {
            let node = array([bulk(&format!("10.0.0.{}", self.owner(pair[0]))), ":1\r\n".into()]);
            array([format!(":{}\r\n", pair[0]), format!(":{}\r\n", pair[1] - 1), node])
        }))
    }
}

fn keys_of(words: &Words) -> Vec<&String> {
    match words[0].to_uppercase().as_str() {
        "GET" | "APPEND" | "BLPOP" | "WATCH" => vec![&words[1]],
        "MGET" => words[1..].iter().collect(),
        _ => Vec::new(),
    }
}

/// No word of the simulation has a line break in it, so a request is a known number of lines.
fn take_request(input: &mut Vec<u8>) -> Option<Words> {
    let text = str::from_utf8(input).unwrap();
    let mut lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    let header = lines.next()?;
    let count: usize = header[1..].trim_end().parse().unwrap();
    let lines: Vec<_> = lines.take(count * 2).collect();
    let words = lines.iter().skip(1).step_by(2).map(|line| line.trim_end().into()).collect();
    let length = header.len() + lines.iter().map(|line| line.len()).sum::<usize>();
    (lines.len() == count * 2).then(|| _ = input.drain(..length)).map(|()| words)
}
