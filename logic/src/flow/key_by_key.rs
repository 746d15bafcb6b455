//! While a slot is half moved, neither node runs a request whose keys lie on both. MGET and its
//! kind are then done one key at a time, within their one place in the queue.

use respool_abi::{Host, Shell};

use crate::clients::entry::{Entry, KeyByKey, State, Trouble};
use crate::protocol::encode::{Encode, OK, encoded};
use crate::protocol::frame::{Frame, Items};

pub fn begin(shell: &mut Shell, entry: &mut Entry) {
    let whole = std::mem::take(&mut entry.request);
    let bytes = shell.buffer(whole);
    let mut words = Frame(bytes).items();
    words.next();
    let offset = bytes.len() - words.0.len();
    next_key(
        shell,
        entry,
        KeyByKey { whole, offset, values: entry.request, ..KeyByKey::default() },
    );
}

/// Takes the reply for one key. Returns the reply to the whole request once there is one.
pub fn advance(shell: &mut Shell, entry: &mut Entry, reply: &[u8]) -> Option<Vec<u8>> {
    let progress = entry.trouble.as_mut()?.key_by_key.as_mut()?;
    let reply = Frame(reply);
    progress.keys_done += 1;
    match reply.0.first() {
        Some(b'-') => return Some(reply.0.to_vec()),
        Some(b'*') if progress.values.is_none() => progress.values = shell.hold(reply.items().0),
        Some(b'*') => shell.append(progress.values, reply.items().0),
        _ => progress.sum = progress.sum.saturating_add(reply.integer().unwrap_or(0)),
    }
    if progress.offset < shell.buffer(progress.whole).len() {
        let progress = std::mem::take(progress);
        next_key(shell, entry, progress);
        return None;
    }
    Some(match reply.0.first() {
        Some(b'*') => {
            [&encoded(|out| out.array(progress.keys_done)), shell.buffer(progress.values)].concat()
        }
        Some(b':') => encoded(|out| out.integer(progress.sum)),
        _ => OK.to_vec(),
    })
}

fn next_key(shell: &mut Shell, entry: &mut Entry, mut progress: KeyByKey) {
    let whole = shell.buffer(progress.whole);
    let name = Frame(whole).item(0);
    let words =
        if name.bytes().is_some_and(|name| name.eq_ignore_ascii_case(b"mset")) { 2 } else { 1 };
    let mut request = encoded(|out| out.array(1 + words));
    request.extend_from_slice(name.0);
    for word in Items(&whole[progress.offset..]).take(words) {
        request.extend_from_slice(word.0);
        progress.offset += word.0.len();
    }
    shell.release(entry.request);
    (entry.request, entry.state) = (shell.hold(&request), State::Waiting);
    // Each key starts afresh, at the slot's owner.
    *entry.trouble() = Trouble { key_by_key: Some(progress), ..Trouble::default() };
}
