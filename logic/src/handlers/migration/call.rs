//! A client's command, kept so that it can be sent later, and to either pool.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::blocking::Patience;
use super::task::{Parts, error};
use crate::clients::Client;
use crate::clients::entry::{Entry, Marks, mark};
use crate::commands::{Command, Handler, SplitMerge, flags};
use crate::context::{Context, Target};
use crate::flow::for_each_request;
use crate::handlers::errors::{self, CROSS_SLOT, Error};
use crate::handlers::forward;
use crate::handlers::tenancy::ttl;
use crate::protocol::encode::{Encode, OK, encoded};
use crate::protocol::frame::Frame;
use crate::protocol::request::Request;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Call {
    pub request: ByteBuf,
    pub keys: Vec<ByteBuf>,
    pub marks: Marks,
    skip: u32,
    merge: Option<SplitMerge>,
    /// For each part that was last sent, the places of its keys among `keys`.
    groups: Vec<Vec<usize>>,
    /// The keys and requests by which `max_ttl` follows it up.
    pub expiries: Vec<(ByteBuf, ByteBuf)>,
    pub patience: Option<Patience>,
    /// The commands of a transaction whose reply the proxy has a part in.
    pub edited: Option<ByteBuf>,
}

impl Call {
    pub fn of(
        cx: &Context,
        client: &Client,
        command: &Command,
        request: &Request,
    ) -> Result<Self, Error> {
        let merge = if let Handler::Split(merge) = command.handler { Some(merge) } else { None };
        match merge {
            None => _ = forward::target_of(cx, command, request)?,
            Some(SplitMerge::AllOk) if request.len().is_multiple_of(2) => {
                return Err(errors::wrong_arity(command.name));
            }
            Some(_) => {}
        }
        let expiries = cx.tenant.map(|tenant| ttl::expiries(cx, tenant, command, request));
        let expiries = expiries.into_iter().flatten();
        let blocks = command.blocks(request);
        Ok(Self {
            request: request.bytes.to_vec().into(),
            keys: command
                .keys
                .positions(request)
                .map(|at| request.arg(at).to_vec().into())
                .collect(),
            marks: forward::marks_for(cx, client, command)
                | if blocks { mark::BLOCKS | mark::PRIVATE } else { 0 },
            merge,
            expiries: expiries.map(|(key, it)| (key.to_vec().into(), it.into())).collect(),
            patience: blocks.then(|| Patience::of(command, request, cx.now_us)).flatten(),
            ..Self::default()
        })
    }

    pub fn of_exec(
        cx: &Context,
        entry: &Entry,
        (queued, edited): (&[u8], bool),
        wire: &[u8],
    ) -> Self {
        Self {
            request: wire.to_vec().into(),
            keys: keys_in(cx, queued),
            marks: entry.marks,
            skip: entry.skip,
            edited: edited.then(|| queued.to_vec().into()),
            ..Self::default()
        }
    }

    pub fn is_exec(&self) -> bool {
        self.skip > 0
    }

    /// One request for each slot that `target_of` puts keys in.
    pub fn divide(
        &mut self,
        cx: &Context,
        target_of: impl Fn(&[u8]) -> Target,
    ) -> Result<Vec<(Target, Vec<u8>)>, Error> {
        let mut groups = BTreeMap::<Target, Vec<usize>>::new();
        for (index, key) in self.keys.iter().enumerate() {
            groups.entry(target_of(key)).or_default().push(index);
        }
        groups.keys().try_for_each(|&(pool, _)| forward::check_reachable(cx, pool))?;
        if groups.len() > 1 && self.merge.is_none() {
            return Err(CROSS_SLOT.into());
        }
        let mut requests = Vec::new();
        if groups.len() == 1 {
            let slice = self.patience.as_ref().map(|it| it.slice(&self.request, cx.now_us));
            requests.push(slice.unwrap_or_else(|| self.request.to_vec()));
        } else {
            let words = if self.merge == Some(SplitMerge::AllOk) { 2 } else { 1 };
            for_each_request(&self.request, |whole| {
                requests.extend(groups.values().map(|group| {
                    let mut part =
                        encoded(|out| out.array(1 + group.len() * words).bulk(whole.arg(0)));
                    group.iter().for_each(|at| part.extend(whole.encoded(1 + at * words, words)));
                    part
                }));
            });
        }
        let divided = groups.keys().copied().zip(requests).collect();
        self.groups = groups.into_values().collect();
        Ok(divided)
    }

    /// `EXISTS` for the keys of a part.
    pub fn exists(&self, part: usize) -> Vec<u8> {
        let keys = self.groups[part].iter().map(|&index| &self.keys[index]);
        encoded(|out| {
            keys.fold(out.array(1 + self.groups[part].len()).bulk("EXISTS"), Encode::bulk)
        })
    }

    pub fn part_marks(&self) -> Marks {
        // A write within one slot is atomic, and stays so even while the slot moves.
        let divisible =
            self.merge.is_some() && (self.groups.len() > 1 || self.marks & mark::WRITES == 0);
        self.marks | if divisible { mark::DIVISIBLE } else { 0 }
    }

    /// Sends it to the pools that have authority.
    pub fn send(
        &mut self,
        cx: &mut Context,
        client: &Client,
        parts: &mut Parts,
    ) -> Result<(), Error> {
        for (target, request) in self.divide(cx, |key| cx.target_of(key))? {
            let watch =
                client.watch.as_ref().filter(|it| self.marks & mark::WATCHED != 0 && it.asked);
            let asked_to = watch.and_then(|it| cx.backends.links.get(it.link)).map(|it| it.place);
            let entry = parts.send(cx, target, self.part_marks(), &request);
            entry.skip = self.skip;
            if let Some(place) = asked_to.filter(|place| place.pool == target.0) {
                entry.trouble().asked_to = Some(place.node);
            }
        }
        Ok(())
    }

    /// One reply from those to the parts.
    pub fn merge(&self, replies: &[Frame]) -> Vec<u8> {
        if let [only] = replies {
            return only.0.to_vec();
        }
        if let Some(first) = replies.iter().find_map(|reply| reply.error()) {
            let partly = self.marks & mark::WRITES != 0
                && !first.starts_with(b"UNCERTAIN")
                && replies
                    .iter()
                    .any(|it| it.error().is_none_or(|it| it.starts_with(b"UNCERTAIN")));
            let warning = "UNCERTAIN the command failed on one shard and has run on others: ";
            return error([if partly { warning.as_bytes() } else { b"" }, first].concat());
        }
        let integers = replies.iter().filter_map(|reply| reply.integer());
        match self.merge {
            Some(SplitMerge::Sum) => {
                encoded(|out| out.integer(integers.fold(0, i64::saturating_add)))
            }
            Some(SplitMerge::Values) => {
                let mut values =
                    vec![&b"-ERR a backend sent too few values\r\n"[..]; self.keys.len()];
                for (group, reply) in self.groups.iter().zip(replies) {
                    group.iter().zip(reply.items()).for_each(|(&at, value)| values[at] = value.0);
                }
                [encoded(|out| out.array(values.len())), values.concat()].concat()
            }
            _ => OK.to_vec(),
        }
    }
}

/// The keys of a transaction's commands.
pub fn keys_in(cx: &Context, queued: &[u8]) -> Vec<ByteBuf> {
    let mut keys = Vec::new();
    for_each_request(queued, |request| {
        let command = cx.commands.find(request).or_else(|| cx.learned_command(request));
        if let Some(command) = command.filter(|it| !it.has(flags::PUBSUB)) {
            keys.extend(command.keys.positions(request).map(|at| request.arg(at).to_vec().into()));
        }
    });
    keys
}
