//! What clients send, and what makes the answers right.
//!
//! Each client appends numbers that rise to keys of its own. So a key's final value lists the
//! writes that ran, in the order in which they ran, and a read shows exactly which it saw.

use std::collections::BTreeMap;
use std::slice::Iter;

use crate::cluster::{Cluster, array, bulk};

pub const TAGS: [&str; 4] = ["a", "b", "c", "d"];

pub enum Action {
    Append(String),
    Read(Vec<String>),
    /// With `true`, the key is watched first.
    Transaction(String, bool),
    Echo,
    /// Pushes to a queue of its own, and pops it with a blocking command.
    PushAndPop(String),
    Publish,
}

pub fn script(client: usize, random: &mut fastrand::Rng) -> Vec<Action> {
    let key = |random: &mut fastrand::Rng| {
        format!("{{{}}}{client}.{}", TAGS[random.usize(..TAGS.len())], random.u8(..2))
    };
    let action = |_| match random.u8(..20) {
        0..8 => Action::Append(key(random)),
        8..12 => Action::Read(vec![key(random)]),
        12..15 => Action::Read((0..random.u8(2..6)).map(|_| key(random)).collect()),
        15 | 16 => Action::Transaction(key(random), random.bool()),
        17 => Action::Echo,
        18 => Action::PushAndPop(format!("{}.queue", key(random))),
        _ => Action::Publish,
    };
    (0..60).map(action).collect()
}

impl Action {
    pub fn commands(&self, number: usize) -> Vec<String> {
        match self {
            Self::Append(key) => vec![format!("APPEND {key} {number},")],
            Self::Read(keys) => vec![format!("MGET {}", keys.join(" "))],
            Self::Transaction(key, watched) => {
                let body = [
                    "MULTI".into(),
                    format!("APPEND {key} {number},"),
                    "CLIENT GETNAME".into(),
                    "EXEC".into(),
                ];
                watched.then(|| format!("WATCH {key}")).into_iter().chain(body).collect()
            }
            Self::Echo => vec![format!("ECHO {number}")],
            Self::PushAndPop(key) => {
                vec![format!("APPEND {key}{number} {number}"), format!("BLPOP {key}{number} 0")]
            }
            Self::Publish => vec![format!("PUBLISH news {number}")],
        }
    }
}

pub fn encode(command: &str, inline: bool) -> String {
    if inline { format!("{command}\r\n") } else { array(command.split(' ').map(bulk)) }
}

/// Each whole reply, as the lines that are not headers. Nil is an empty line.
pub fn replies(bytes: &[u8]) -> Vec<Vec<String>> {
    fn read(lines: &mut Iter<&str>, into: &mut Vec<String>) -> Option<()> {
        match lines.next()?.split_at(1) {
            ("$" | "*", "-1") => into.push(String::new()),
            ("$", _) => into.push((*lines.next()?).into()),
            ("*", count) => {
                (0..count.parse().unwrap()).try_for_each(|_: usize| read(lines, into))?
            }
            (kind, text) => into.push(format!("{kind}{text}")),
        }
        Some(())
    }
    let mut lines: Vec<_> = str::from_utf8(bytes).unwrap().split("\r\n").collect();
    lines.pop();
    let mut lines = lines.iter();
    let next = || {
        let mut reply = Vec::new();
        read(&mut lines, &mut reply).map(|()| reply)
    };
    std::iter::from_fn(next).collect()
}

/// Returns the number of errors, all of which are honest.
pub fn check(name: &str, script: &[Action], received: &[u8], cluster: &Cluster) -> usize {
    let numbers =
        |text: &str| text.split_terminator(',').map(|n| n.parse().unwrap()).collect::<Vec<usize>>();
    let ran =
        |key: &String| cluster.data.get(key).map(|(_, value)| numbers(value)).unwrap_or_default();
    let (mut replies, mut errors) = (replies(received).into_iter().skip(1), 0);
    // A write whose outcome is unknown may still run later.
    let mut uncertain = BTreeMap::<&String, Vec<usize>>::new();
    for (number, action) in script.iter().enumerate() {
        let reply = replies.by_ref().take(action.commands(number).len()).last().unwrap();
        let context = format!("{name}, {:?} got {reply:?}", action.commands(number));
        let (refused, unknown) =
            (reply[0].starts_with("-UNAVAILABLE"), reply[0].starts_with("-UNCERTAIN"));
        errors += usize::from(refused || unknown);
        match action {
            Action::Append(key) | Action::Transaction(key, _) => {
                let times = ran(key).iter().filter(|&&n| n == number).count();
                let aborted = reply == [""] && matches!(action, Action::Transaction(_, true));
                assert!(
                    times == usize::from(!refused && !aborted) || (unknown && times == 0),
                    "{context}: it ran {times} times"
                );
                assert!(
                    refused || unknown || aborted || reply == ["+OK"] || reply == ["+OK", name],
                    "{context}"
                );
                uncertain.entry(key).or_default().extend(unknown.then_some(number));
                let certain =
                    ran(key).into_iter().filter(|n| *n <= number && !uncertain[key].contains(n));
                assert!(certain.is_sorted(), "{context}: out of order");
            }
            Action::Read(_) if refused => {}
            Action::Read(keys) => {
                assert_eq!(reply.len(), keys.len(), "{context}");
                for (key, seen) in keys.iter().zip(&reply) {
                    let certain = |n: &usize| !uncertain.get(key).is_some_and(|it| it.contains(n));
                    let expected: Vec<_> =
                        ran(key).into_iter().filter(|&n| n < number).filter(certain).collect();
                    assert_eq!(
                        numbers(seen).into_iter().filter(certain).collect::<Vec<_>>(),
                        expected,
                        "{context}"
                    );
                }
            }
            Action::Echo => assert_eq!(reply, [number.to_string()], "{context}"),
            Action::PushAndPop(_) => assert!(
                refused
                    || unknown
                    || reply[0].starts_with(&number.to_string())
                    || reply == ["rescue"],
                "{context}"
            ),
            Action::Publish => {
                assert!(refused || unknown || reply[0].starts_with(':'), "{context}")
            }
        }
    }
    assert_eq!(replies.next(), None, "{name} got a reply too many");
    errors
}
