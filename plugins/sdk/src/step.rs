//! What a command does next, and how it is taken up again.
//!
//! The proxy keeps a waiting command as plain bytes: the number of the function to go on with,
//! then its state. The numbers are a thread's own, since a command never leaves its thread.

use std::any::TypeId;
use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Call, Context, Reply, Result};

/// A reply, or calls and how to go on. It comes from [`reply`], [`Call`] or [`Calls`](crate::Calls).
#[must_use]
pub struct Step(pub(crate) Next);

pub(crate) enum Next {
    Reply(Reply),
    Calls { calls: Vec<Call>, state: Vec<u8>, last: bool, pause: Duration },
}

/// Ends the command with this reply.
pub fn reply(reply: impl Into<Reply>) -> Result<Step> {
    Ok(Step(Next::Reply(reply.into())))
}

/// Goes on with `next` after this long, which is cut to a second. Other clients are served meanwhile.
pub fn pause<S: Serialize + DeserializeOwned + 'static>(
    length: Duration,
    state: S,
    next: fn(&mut Context, S) -> Result<Step>,
) -> Result<Step> {
    let key = (TypeId::of::<fn(S)>(), next as usize);
    let state = Step::freeze(key, &state, move |cx, state, _| next(cx, state))?;
    let pause = length.min(Duration::from_secs(1));
    Ok(Step(Next::Calls { calls: Vec::new(), state, last: false, pause }))
}

type Resume = Rc<dyn Fn(&mut Context, &[u8], Vec<Reply>) -> Result<Step>>;

thread_local! {
    /// Each function by its type and address. A plugin has only so many.
    static FUNCTIONS: RefCell<Vec<((TypeId, usize), Resume)>> = const { RefCell::new(Vec::new()) };
}

/// What a function takes: the one reply, or all.
pub(crate) trait Input: 'static {
    fn from_replies(replies: Vec<Reply>) -> Self;
}

impl Input for Reply {
    fn from_replies(mut replies: Vec<Reply>) -> Self {
        replies.pop().unwrap_or(Self::Nil)
    }
}

impl Input for Vec<Reply> {
    fn from_replies(replies: Vec<Reply>) -> Self {
        replies
    }
}

/// What a function returns: a further step, or the reply.
pub(crate) trait Output: 'static {
    const LAST: bool;

    fn into_step(self) -> Result<Step>;
}

impl Output for Step {
    const LAST: bool = false;

    fn into_step(self) -> Result<Step> {
        Ok(self)
    }
}

impl Output for Reply {
    const LAST: bool = true;

    fn into_step(self) -> Result<Step> {
        reply(self)
    }
}

impl Step {
    pub(crate) fn calling<S: Serialize + DeserializeOwned + 'static, I: Input, O: Output>(
        calls: Vec<Call>,
        state: &S,
        next: fn(&mut Context, S, I) -> Result<O>,
    ) -> Result<Self> {
        let key = (TypeId::of::<(S, I, O)>(), next as usize);
        let next = move |cx: &mut Context, state, replies| {
            next(cx, state, I::from_replies(replies))?.into_step()
        };
        let state = Self::freeze(key, state, next)?;
        Ok(Self(Next::Calls { calls, state, last: O::LAST, pause: Duration::ZERO }))
    }

    /// `next` must be the same whenever `key` is.
    fn freeze<S: Serialize + DeserializeOwned>(
        key: (TypeId, usize),
        state: &S,
        next: impl Fn(&mut Context, S, Vec<Reply>) -> Result<Step> + 'static,
    ) -> Result<Vec<u8>> {
        let number = FUNCTIONS.with_borrow_mut(|functions| {
            functions.iter().position(|(known, _)| *known == key).unwrap_or_else(|| {
                let resume: Resume = Rc::new(move |cx, state, replies| {
                    next(cx, rmp_serde::from_slice(state)?, replies)
                });
                functions.push((key, resume));
                functions.len() - 1
            })
        });
        let mut bytes = Vec::from((number as u32).to_le_bytes());
        rmp_serde::encode::write_named(&mut bytes, state)?;
        Ok(bytes)
    }

    pub(crate) fn resume(cx: &mut Context, state: &[u8], replies: Vec<Reply>) -> Result<Self> {
        let found = state.split_first_chunk().and_then(|(&number, state)| {
            let number = u32::from_le_bytes(number) as usize;
            FUNCTIONS.with_borrow(|functions| Some((functions.get(number)?.1.clone(), state)))
        });
        let (resume, state) = found.ok_or("the plugin did not begin this command")?;
        resume(cx, state, replies)
    }
}
