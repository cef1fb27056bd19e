//! Gives each forked process a channel of its own. It gets a connection's input once it asks for it.

use std::cell::RefCell;
use std::os::fd::{AsRawFd, OwnedFd};

use holdline_shim_channel::{Kind, Record};

use crate::state::{Guard, lock, new_channel};

thread_local! {
    /// The lock, held across the fork, and the child's channel.
    static FORKING: RefCell<Option<(Guard, OwnedFd)>> = const { RefCell::new(None) };
}

pub fn watch() {
    // SAFETY: the handlers live as long as the process.
    unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
}

extern "C" fn before() {
    let (mut state, (near, far)) = (lock(), new_channel());
    let mut held: Vec<_> = state.ids.values().copied().collect();
    held.sort_unstable();
    held.dedup();
    held.into_iter().for_each(|id| state.say(Record::new(Kind::Inherit, id, 0)));
    state.tell(Record::new(Kind::Fork, 0, 0), Some(far.as_raw_fd()));
    FORKING.set(Some((state, near)));
}

extern "C" fn in_parent() {
    FORKING.take();
}

extern "C" fn in_child() {
    let Some((mut state, channel)) = FORKING.take() else { return };
    (state.channel, state.pid, state.hook) = (Some(channel), std::process::id(), None);
    (state.inbox, state.ready, state.touched, state.ringing, state.spare_bells) = Default::default();
    state.connections.retain(|_, connection| !connection.fds.is_empty());
    state.connections.values_mut().for_each(|connection| connection.disclaim());
    state.epolls.values_mut().for_each(|epoll| epoll.inherit());
    for listener in state.listeners.values_mut() {
        (listener.queue, listener.strays, listener.is_idle) = Default::default();
    }
    let ids: Vec<_> = state.connections.keys().copied().collect();
    ids.into_iter().for_each(|id| state.review(id));
}
