//! Runs a task at the front of its queue.

use respool_abi::Host;
use serde::{Deserialize, Serialize};

use super::admin::Scan;
use super::compare::Compare;
use super::read::Read;
use super::write::Write;
use crate::clients::Client;
use crate::clients::entry::{Entry, Gather, Marks, Reply, State, mark};
use crate::context::{Context, Target};
use crate::handlers::forward;
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::frame::Frame;
use crate::state;

/// A step takes the replies to the last step's parts. It adds parts, or returns the reply.
#[derive(Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "between steps it is kept encoded")]
pub enum Task {
    Write(Write),
    Read(Read),
    Compare(Compare),
    Scan(Scan),
    /// The admin's, on the routes of this tenant.
    For(String, Box<Task>),
}

/// The requests of one step.
#[derive(Default)]
pub struct Parts(Vec<Entry>);

impl Parts {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn send(
        &mut self,
        cx: &mut Context,
        (pool, slot): Target,
        marks: Marks,
        request: &[u8],
    ) -> &mut Entry {
        let (index, entry) = (self.0.len(), Entry::to_slot(pool, slot, marks | mark::PART));
        self.0.push(Entry { state: State::Waiting, request: cx.shell.hold(request), ..entry });
        &mut self.0[index]
    }

    pub fn eval(
        &mut self,
        cx: &mut Context,
        (target, marks): (Target, Marks),
        script: &str,
        keys: &[&[u8]],
        arguments: &[&[u8]],
    ) {
        let count = keys.len().to_string();
        let words = [&[b"EVAL", script.as_bytes(), count.as_bytes()], keys, arguments].concat();
        self.send(cx, target, marks, &encoded(|out| out.command(&words)));
    }

    /// It must be the step's only part.
    pub fn pause(&mut self, until_us: u64) {
        let marks = mark::PART | mark::PAUSES;
        self.0.push(Entry { state: State::Awaiting, marks, sent_us: until_us, ..Entry::default() });
    }
}

impl Task {
    fn step(
        &mut self,
        cx: &mut Context,
        client: &mut Client,
        replies: &[Frame],
        parts: &mut Parts,
    ) -> Option<Vec<u8>> {
        match self {
            Self::Write(write) => write.step(cx, client, replies, parts),
            Self::Read(read) => read.step(cx, replies, parts),
            Self::Compare(compare) => compare.step(cx, replies, parts),
            Self::Scan(scan) => scan.step(cx, replies, parts),
            Self::For(tenant, task) => {
                let routes = cx.config.routes_of(tenant).unwrap_or(&cx.config.routes);
                let own = std::mem::replace(&mut cx.routes, routes);
                let reply = task.step(cx, client, replies, parts);
                cx.routes = own;
                reply
            }
        }
    }
}

pub fn queue(cx: &mut Context, client: &mut Client, task: &Task) {
    forward::gather(cx, client, Gather::Migration, &state::encode(task));
}

/// Takes a step of the task in `gather`, which has just left the queue. If there are more, it is
/// put back behind its new parts. Otherwise its `request` has become the reply.
pub fn goes_on(cx: &mut Context, client: &mut Client, gather: &mut Entry, done: &[Entry]) -> bool {
    let copies: Vec<_> = done.iter().map(|part| cx.shell.buffer(part.reply).to_vec()).collect();
    let replies: Vec<_> = copies.iter().map(|reply| Frame(reply)).collect();
    if done.iter().any(|part| part.has(mark::BLOCKS)) {
        // Waiting is not slowness.
        (gather.sent_us, gather.waited_us) = (cx.now_us, 0);
    }
    let mut parts = Parts::default();
    let next = match state::decode::<Task>(cx.shell.buffer(gather.request)) {
        Ok(mut task) => {
            task.step(cx, client, &replies, &mut parts).unwrap_or_else(|| state::encode(&task))
        }
        Err(cause) => encoded(|out| out.error(format!("UNCERTAIN {cause}"))),
    };
    cx.shell.release(gather.request);
    gather.request = cx.shell.hold(&next);
    if parts.is_empty() {
        return false;
    }
    client.queue.push_front(std::mem::take(gather));
    parts.0.into_iter().rev().for_each(|part| client.queue.push_front(part));
    client.clear_epoch = 0;
    true
}

/// Ends a pause that is over. Returns whether the client is still in one.
pub fn is_pausing(cx: &mut Context, client: &mut Client) -> bool {
    let front = client.queue.entries.front();
    let Some(pause) = front.filter(|it| it.has(mark::PAUSES) && it.state == State::Awaiting) else {
        return false;
    };
    let is_over = cx.now_us >= pause.sent_us;
    if is_over {
        client.queue.complete(cx.shell, client.queue.number_at(0), Reply::Bytes(&[]));
    }
    !is_over
}

pub fn error(text: impl AsRef<[u8]>) -> Vec<u8> {
    encoded(|out| out.error(text))
}

/// Why a reply is not what one of our scripts returns.
pub fn cause_in(reply: Frame) -> String {
    String::from_utf8_lossy(reply.error().unwrap_or(b"a backend's reply makes no sense")).into()
}
