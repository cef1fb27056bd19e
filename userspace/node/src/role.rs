//! What the daemon asks of each role that it runs.

use std::error::Error;
use std::pin::Pin;

use serde_json::Value;

use crate::Table;

/// A future that keeps [`Role`] object-safe; make one with `Box::pin(async move { .. })`.
pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Any error, shown to the user with its causes. `?` and `"text".into()` both make one.
pub type RoleError = Box<dyn Error + Send + Sync>;

/// The answer to a control verb. The CLI prints an error and exits non-zero.
pub type Reply = Result<Value, RoleError>;

/// One running role of a node. `status` and `request` may be called concurrently with any method.
pub trait Role: Send + Sync {
    /// A JSON object whose keys merge into the top level of `holdline status --json`.
    fn status(&self) -> BoxFuture<'_, Value>;

    /// Answers a control verb such as `flow.list`, or gives `None` when the verb is not this role's.
    fn request<'a>(&'a self, verb: &'a str, args: Value) -> BoxFuture<'a, Option<Reply>>;

    /// Applies a new version of the role's table: read it with `table.parse(Config::validate)?`.
    ///
    /// On an error the old settings must stay in force. The table may be unchanged, and is the
    /// previous one when another role has refused the same reload.
    fn reload(&self, table: Table) -> BoxFuture<'_, Result<(), RoleError>>;

    /// Stops the role. Called once, just before the daemon exits.
    fn shutdown(&self) -> BoxFuture<'_, ()>;
}

/// An error and its causes on one line, leaving out causes that the text already quotes.
pub fn describe(error: &(dyn Error + 'static)) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}
