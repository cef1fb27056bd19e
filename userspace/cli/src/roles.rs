//! The one place that knows which roles, nouns and kinds of lab this build has.

use clap::Subcommand;
#[cfg(feature = "echo")]
use holdline_echo as echo;
use holdline_lab::Kind;
use holdline_observe::endpoint;
#[cfg(feature = "rft")]
use {holdline_e2term as e2term, holdline_xapps as xapps};
#[cfg(feature = "tcp")]
use {holdline_gateway as gateway, holdline_replica as replica};

use crate::{Invocation, Outcome, Wiring};

/// Every role, in the order of starting.
pub fn roles() -> Vec<Wiring> {
    #[cfg(feature = "sandstone")]
    let [store, hss] = store_roles();
    vec![
        #[cfg(feature = "tcp")]
        Wiring::new("gateway", gateway::Config::validate, gateway::start, gateway::cli::status_text)
            .with_undo(gateway::Config::validate, gateway::undo),
        #[cfg(feature = "tcp")]
        Wiring::new("replica", replica::Config::validate, replica::start, replica::status::text)
            .with_undo(replica::Config::validate, replica::undo),
        #[cfg(feature = "rft")]
        Wiring::new("e2term", e2term::Config::validate, e2term::start, xapps::cli::termination_text),
        #[cfg(feature = "rft")]
        Wiring::new("rft", xapps::validate, xapps::start, xapps::cli::member_text),
        #[cfg(feature = "sandstone")]
        store,
        #[cfg(feature = "sandstone")]
        hss,
        #[cfg(feature = "echo")]
        Wiring::new("echo", echo::Config::validate, echo::start, echo::cli::status_text)
            .with_undo(echo::Config::validate, echo::undo),
        Wiring::new("metrics", endpoint::Config::validate, endpoint::start, endpoint::status_text),
    ]
}

/// The store, and the HSS that is given a handle on it.
#[cfg(feature = "sandstone")]
fn store_roles() -> [Wiring; 2] {
    use holdline_node::{Node, RoleError};
    use {holdline_hss as hss, holdline_sandstone as sandstone};

    let started = std::rc::Rc::new(std::cell::RefCell::new(None));
    let store = started.clone();
    let start_store = async move |node: &Node, config| {
        let role = sandstone::start(node, config).await?;
        started.replace(Some(role.store()));
        Ok::<_, RoleError>(hss::Provisioning::new(&role.store()).beside(role))
    };
    let start_hss = async move |_: &Node, config| {
        let store =
            store.borrow().clone().ok_or("[hss] keeps its data in the store; add a [sandstone] table")?;
        Ok::<_, RoleError>(hss::start(config, &store).await?)
    };
    [
        Wiring::new("sandstone", sandstone::Config::validate, start_store, sandstone::status_text),
        Wiring::new("hss", hss::Config::validate, start_hss, hss::cli::status_text).needing("sandstone"),
    ]
}

/// Every kind of lab, in the order that `holdline demo` shows them.
pub fn lab_kinds() -> Vec<Kind> {
    vec![
        #[cfg(feature = "tcp")]
        Kind::of::<holdline_lab::tcp::Tcp>(),
        #[cfg(feature = "echo")]
        Kind::of::<echo::lab::EchoLab>(),
        #[cfg(feature = "rft")]
        Kind::of::<xapps::lab::RftLab>(),
        #[cfg(feature = "sandstone")]
        Kind::of::<holdline_sandstone::lab::StoreLab>(),
    ]
}

/// The commands that belong to roles.
#[derive(Debug, Subcommand)]
pub enum Noun {
    /// Show the gateway's replicated connections
    #[cfg(feature = "tcp")]
    #[command(subcommand)]
    Flow(gateway::cli::FlowCommand),
    /// Add, drain and remove the replicas of the gateway's services
    #[cfg(feature = "tcp")]
    #[command(subcommand)]
    Replica(gateway::cli::ReplicaCommand),
    /// Show and set where the gateway's pools send each key
    #[cfg(feature = "tcp")]
    #[command(subcommand)]
    Route(gateway::cli::RouteCommand),
    /// Show the members and contexts of an xApp, and the E2 nodes of a termination
    #[cfg(feature = "rft")]
    #[command(subcommand)]
    Xapp(xapps::cli::XappCommand),
    /// Read, write and manage the store, through the peer on this node
    #[cfg(feature = "sandstone")]
    #[command(subcommand)]
    Store(holdline_sandstone::StoreCommand),
    /// Manage the subscribers of the HSS, through any node that runs the store
    #[cfg(feature = "sandstone")]
    #[command(subcommand)]
    Subscriber(holdline_hss::cli::SubscriberCommand),
    /// Show, page and detach the phones of the LTE core
    #[cfg(feature = "echo")]
    #[command(subcommand)]
    Ue(echo::cli::UeCommand),
}

impl Noun {
    /// Runs the command. [`Invocation::client`] reaches the daemon.
    pub async fn run(self, invocation: &Invocation) -> Outcome {
        match self {
            #[cfg(feature = "tcp")]
            Self::Flow(command) => command.run(&invocation.client()?).await,
            #[cfg(feature = "tcp")]
            Self::Replica(command) => command.run(&invocation.client()?).await,
            #[cfg(feature = "tcp")]
            Self::Route(command) => command.run(&invocation.client()?).await,
            #[cfg(feature = "rft")]
            Self::Xapp(command) => command.run(&invocation.client()?).await,
            #[cfg(feature = "sandstone")]
            Self::Store(command) => command.run(&invocation.client()?).await,
            #[cfg(feature = "sandstone")]
            Self::Subscriber(command) => command.run(&invocation.client()?).await,
            #[cfg(feature = "echo")]
            Self::Ue(command) => command.run(&invocation.client()?).await,
        }
    }
}
