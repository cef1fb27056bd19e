//! Raft's calls, as datagrams. Raft itself gives up on a call and repeats it.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use openraft::error::{InstallSnapshotError, NetworkError, RPCError, RaftError, RemoteError};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse,
    VoteRequest, VoteResponse,
};
use openraft::{Raft, RaftNetwork, RaftNetworkFactory};
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::store::{Address, Types};
use super::{Outbox, Packet};
use crate::directory::{Generation, MemberId};

type Failure<E = openraft::error::Infallible> = RPCError<MemberId, Address, RaftError<MemberId, E>>;

#[derive(Debug, Deserialize, Serialize)]
pub enum Call {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<MemberId>),
    Snapshot(InstallSnapshotRequest<Types>),
}

#[derive(Debug, Deserialize, Serialize)]
pub enum Answer {
    Append(AppendEntriesResponse<MemberId>),
    Vote(VoteResponse<MemberId>),
    Snapshot(Result<InstallSnapshotResponse<MemberId>, InstallSnapshotError>),
}

impl Call {
    /// Gives nothing once Raft has stopped.
    pub async fn answer(self, raft: &Raft<Types>) -> Option<Answer> {
        Some(match self {
            Self::Append(request) => Answer::Append(raft.append_entries(request).await.ok()?),
            Self::Vote(request) => Answer::Vote(raft.vote(request).await.ok()?),
            Self::Snapshot(request) => Answer::Snapshot(match raft.install_snapshot(request).await {
                Ok(response) => Ok(response),
                Err(error) => Err(error.into_api_error()?),
            }),
        })
    }
}

struct Waiting {
    last: u64,
    calls: BTreeMap<u64, oneshot::Sender<Answer>>,
}

/// Makes calls, and matches their answers.
#[derive(Clone)]
pub struct Dialler {
    generation: Generation,
    outbox: Outbox,
    waiting: Arc<Mutex<Waiting>>,
}

impl Dialler {
    /// Numbers its calls from `me`, so that answers to an earlier run of this member match none.
    pub fn new(me: MemberId, generation: Generation, outbox: Outbox) -> Self {
        Self {
            generation,
            outbox,
            waiting: Arc::new(Mutex::new(Waiting { last: me, calls: BTreeMap::new() })),
        }
    }

    fn waiting(&self) -> MutexGuard<'_, Waiting> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn on_answer(&self, number: u64, answer: Answer) {
        if let Some(caller) = self.waiting().calls.remove(&number) {
            let _ = caller.send(answer);
        }
    }

    fn send(&self, to: MemberId, address: SocketAddr, call: Call) -> oneshot::Receiver<Answer> {
        let (sender, receiver) = oneshot::channel();
        let mut waiting = self.waiting();
        waiting.calls.retain(|_, caller| !caller.is_closed());
        waiting.last = waiting.last.wrapping_add(1);
        let number = waiting.last;
        waiting.calls.insert(number, sender);
        self.outbox.send(address, &Packet::Call { generation: self.generation, to, number, call });
        receiver
    }
}

pub struct Line {
    dialler: Dialler,
    to: MemberId,
    address: Address,
}

impl Line {
    async fn call(&self, call: Call) -> Option<Answer> {
        self.dialler.send(self.to, self.address?, call).await.ok()
    }
}

fn unanswered() -> NetworkError {
    NetworkError::new(&io::Error::from(io::ErrorKind::InvalidData))
}

impl RaftNetworkFactory<Types> for Dialler {
    type Network = Line;

    async fn new_client(&mut self, to: MemberId, address: &Address) -> Line {
        Line { dialler: self.clone(), to, address: *address }
    }
}

impl RaftNetwork<Types> for Line {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<MemberId>, Failure> {
        let Some(Answer::Append(response)) = self.call(Call::Append(request)).await else {
            Err(unanswered())?
        };
        Ok(response)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<MemberId>,
        _: RPCOption,
    ) -> Result<VoteResponse<MemberId>, Failure> {
        let Some(Answer::Vote(response)) = self.call(Call::Vote(request)).await else { Err(unanswered())? };
        Ok(response)
    }

    async fn install_snapshot(
        &mut self,
        request: InstallSnapshotRequest<Types>,
        _: RPCOption,
    ) -> Result<InstallSnapshotResponse<MemberId>, Failure<InstallSnapshotError>> {
        let Some(Answer::Snapshot(outcome)) = self.call(Call::Snapshot(request)).await else {
            Err(unanswered())?
        };
        Ok(outcome.map_err(|error| RemoteError::new(self.to, RaftError::APIError(error)))?)
    }
}
