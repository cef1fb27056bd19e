//! What the writer of an xApp supplies.

use std::borrow::Cow;
use std::fmt::Debug;
use std::ops::Deref;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Message, Reply, Subscription};

/// Any error. `?` and `"text".into()` both make one.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// The state of one context, such as one cell site. `holdline xapp show` prints its `Debug` form.
pub trait Context: Debug + Default + 'static {
    /// One change. It travels as postcard, so avoid serde's `flatten`, `untagged` and `skip_serializing_if`.
    ///
    /// During a failover, updates can reach the primary in another order than their messages were sent in.
    /// "Add one" survives that; "set to what I read, plus one" does not.
    type Update: Serialize + DeserializeOwned;

    /// Members form a group only if this is equal. Raise it when updates or snapshots change their form.
    const VERSION: u32 = 1;

    /// Whether there is no state at all, as for `()`.
    const IS_STATELESS: bool = false;

    /// Makes a change. Every copy runs this, so the result must depend on nothing but `self` and `update`.
    fn apply(&mut self, update: &Self::Update);

    /// The whole state, in at most 64 MiB. [`encode`] does this for any type that serde can write.
    fn snapshot(&self) -> Vec<u8>;

    /// The reverse of [`snapshot`](Self::snapshot); see [`decode`].
    fn restore(snapshot: &[u8]) -> Result<Self, Error>;
}

/// The context of a stateless xApp. Its messages are spread over the members, each of which is primary.
impl Context for () {
    type Update = ();
    const IS_STATELESS: bool = true;

    fn apply(&mut self, (): &()) {}

    fn snapshot(&self) -> Vec<u8> {
        Vec::new()
    }

    fn restore(_: &[u8]) -> Result<Self, Error> {
        Ok(())
    }
}

/// Writes a value as postcard. One that postcard cannot write gives no bytes.
pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).unwrap_or_default()
}

/// Reads what [`encode`] wrote.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    Ok(postcard::from_bytes(bytes)?)
}

/// How far a handler can trust the context that it is given.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// This member owns the context.
    Primary,
    /// This member has a copy, which may lack the latest updates. Its own are passed on to the primary.
    Backup,
    /// This member has no copy, usually because the context is new, and starts from the default. Its updates
    /// are passed on too.
    None,
}

/// An xApp. Each member has one, and calls it from one thread.
pub trait XApp: Send + 'static {
    /// The state of each context, or `()` for none.
    type Context: Context;

    /// Handles a message, and gives what to send. It must not wait: the member's other messages would.
    ///
    /// An error is counted as `refused`, and the member carries on. A panic stops this member alone.
    fn handle(
        &mut self,
        message: &Message,
        context: &mut Handle<'_, Self::Context>,
        role: Role,
    ) -> Result<Vec<Reply>, Error>;

    /// What to ask E2 nodes for. It is called every second, and one that no member still returns is deleted.
    fn subscriptions(&self) -> Vec<Subscription> {
        Vec::new()
    }

    /// Names the context that a message belongs to. By default, each E2 node is one.
    ///
    /// The gateway steers by node, so with any other choice most messages take one more hop.
    fn context_of<'a>(&self, message: &'a Message) -> Cow<'a, str> {
        Cow::Borrowed(&message.node)
    }
}

/// A context during one call of the handler. Read it through `Deref`, and change it with [`Handle::update`].
pub struct Handle<'a, C> {
    context: &'a mut C,
    is_repeat: bool,
    /// The updates so far, or `None` if one could not be written.
    pub(crate) encoded: Option<Vec<u8>>,
    pub(crate) count: u32,
}

impl<'a, C: Context> Handle<'a, C> {
    /// For calling a handler from its own tests.
    pub fn new(context: &'a mut C) -> Self {
        Self::recording(context, false, Vec::new())
    }

    pub(crate) fn recording(context: &'a mut C, is_repeat: bool, mut buffer: Vec<u8>) -> Self {
        buffer.clear();
        Self { context, is_repeat, encoded: Some(buffer), count: 0 }
    }

    /// Applies `update` now, and has it replicated with this message's others, all or none.
    pub fn update(&mut self, update: C::Update) {
        if !self.is_repeat {
            self.context.apply(&update);
            self.encoded = self.encoded.take().and_then(|buffer| postcard::to_extend(&update, buffer).ok());
            self.count += 1;
        }
    }

    /// Whether the context already has this message's updates, because the E2 termination missed the answer and
    /// asked again. [`update`](Self::update) then does nothing.
    pub fn is_repeat(&self) -> bool {
        self.is_repeat
    }
}

impl<C> Deref for Handle<'_, C> {
    type Target = C;

    fn deref(&self) -> &C {
        self.context
    }
}
