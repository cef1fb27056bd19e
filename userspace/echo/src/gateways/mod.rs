//! The SGW and the PGW.

pub(crate) mod options;
mod pgw;
mod sgw;
mod tunnels;

pub use pgw::Pgw;
pub use sgw::Sgw;
pub use tunnels::{News, Session, Sessions, Tunnel};

use crate::engine::{Abandoned, Component, Engine};
use crate::gtp::{Answer, Call, Request, Response, cause};

/// Answers a call with either gateway.
pub async fn serve<C>(engine: &Engine<C>, call: &Call) -> Result<Answer, Abandoned>
where
    C: Component<Request = Request, Reply = Answer>,
{
    let verdict = match call.request {
        Request::Promise => {
            let promised = engine.promise(call.stamp.imsi, call.stamp.ballot).await?;
            promised.map(|accepted| Answer { teid: 0, response: Response::Promised(accepted) })
        }
        _ => engine.handle(&call.stamp, &call.request).await?,
    };
    Ok(verdict.unwrap_or(Answer::cause(0, cause::STALE)))
}
