//! Calls several providers at once, so that one which hangs does not hold up the others. Everything here
//! blocks.

use std::{
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use blobferry_dsi::{Error, ErrorKind, Result};

use super::member::Member;
use crate::errors::closed;

/// How long a call that need not hear from every provider waits for a slow one.
const GRACE: Duration = Duration::from_secs(5);

/// Says which answers a call waits for. Work that is not waited for goes on in its thread. Until it ends, its
/// provider is overdue: it is tried last for packs, and only calls that wait for all include it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wait {
    All,
    /// Waits for the first success however long it takes, and then up to [`GRACE`] for the others.
    FirstSuccess,
    /// Waits for up to [`GRACE`].
    Briefly,
}

/// Runs one piece of work on several providers, each in a thread of its own.
pub(crate) struct ParallelCalls {
    stack_bytes: usize,
}

impl ParallelCalls {
    pub(super) fn new(stack_bytes: usize) -> Self {
        Self { stack_bytes }
    }

    /// Runs `work` for all `members` at once, and returns the outcomes in their order.
    pub(crate) fn call<T: Send + 'static>(
        &self,
        members: &[Arc<Member>],
        wait: Wait,
        work: impl Fn(&Arc<Member>) -> Result<T> + Send + Sync + 'static,
    ) -> Vec<Result<T>> {
        if wait == Wait::All || wait == Wait::FirstSuccess && members.len() == 1 {
            return self.in_parallel(members, work);
        }
        let includes_overdue =
            wait == Wait::FirstSuccess && members.iter().all(|member| member.has_overdue_call());
        let (work, (sender, receiver)) = (Arc::new(work), mpsc::channel());
        let mut running = Vec::new();
        for (index, member) in
            members.iter().enumerate().filter(|(_, member)| includes_overdue || !member.has_overdue_call())
        {
            let (work, sender, member, alive) = (work.clone(), sender.clone(), member.clone(), Arc::new(()));
            running.push((index, Arc::downgrade(&alive)));
            let run = move || {
                let _alive = &alive;
                let _ = sender.send((index, work(&member)));
            };
            if self.thread().spawn(run.clone()).is_err() {
                run();
            }
        }
        drop(sender);
        let mut outcomes: Vec<_> = members.iter().map(|member| Err(no_answer(member))).collect();
        let mut deadline = (wait == Wait::Briefly).then(|| Instant::now() + GRACE);
        while let Ok((index, outcome)) = receiver.recv_timeout(
            deadline.map_or(Duration::MAX, |time| time.saturating_duration_since(Instant::now())),
        ) {
            deadline = deadline.or(outcome.is_ok().then(|| Instant::now() + GRACE));
            outcomes[index] = outcome;
            running.retain(|(other, _)| *other != index);
        }
        running.into_iter().for_each(|(index, alive)| members[index].set_overdue_call(alive));
        outcomes
    }

    /// Like `call` with [`Wait::All`], for work that borrows. Work that gets no thread of its own runs on
    /// this one.
    pub(super) fn in_parallel<T: Send>(
        &self,
        members: &[Arc<Member>],
        work: impl Fn(&Arc<Member>) -> Result<T> + Sync,
    ) -> Vec<Result<T>> {
        let Some((first, others)) = members.split_first() else { return Vec::new() };
        std::thread::scope(|scope| {
            let threads: Vec<_> =
                others.iter().map(|member| self.thread().spawn_scoped(scope, || work(member))).collect();
            let others = others.iter().zip(threads).map(|(member, thread)| match thread {
                Ok(thread) => thread.join().unwrap_or_else(|_| Err(closed())),
                Err(_) => work(member),
            });
            std::iter::once(work(first)).chain(others).collect()
        })
    }

    fn thread(&self) -> std::thread::Builder {
        std::thread::Builder::new().stack_size(self.stack_bytes)
    }
}

/// Returns the provider's last known fault, or else a time-out.
fn no_answer(member: &Member) -> Error {
    member
        .outage()
        .map_or_else(|| Error::new(ErrorKind::Unavailable, "it does not answer in time"), |(_, error)| error)
}
