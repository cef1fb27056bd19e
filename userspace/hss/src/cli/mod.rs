//! `holdline subscriber`, and the HSS's part of `holdline status`.

mod add;
mod export;
mod import;
mod save;

use std::fmt;
use std::io::{Write, stdout};

use clap::Subcommand;
use holdline_node::control::Client;
use holdline_node::{RoleError, table};
use serde_json::Value;

use crate::provisioning::Shown;
use crate::subscriber::{Field, Form, Registration};

/// The verbs of `holdline subscriber`.
#[derive(Subcommand)]
pub enum SubscriberCommand {
    /// Add a subscriber, or change one with --replace
    Add(Box<add::Add>),
    /// Show a subscriber's profile and where it is registered, but not its keys
    Show {
        /// An IMSI, MSISDN, IMPI or IMPU
        identity: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Delete a subscriber, and have its MME detach it
    Del {
        /// The subscriber's IMSI
        imsi: String,
    },
    /// Add the subscribers in a CSV file; if any row is refused, none is added
    Import(import::Import),
    /// Write every subscriber as CSV
    Export(export::Export),
}

/// Leaves out the arguments, which may be keys.
impl fmt::Debug for SubscriberCommand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SubscriberCommand").finish_non_exhaustive()
    }
}

impl SubscriberCommand {
    /// Carries out the command, and prints its result.
    pub async fn run(self, client: &Client) -> Result<(), RoleError> {
        let text = match self {
            Self::Add(add) => add.run(client).await?,
            Self::Import(import) => import.run(client).await?,
            Self::Export(export) => return export.run(client).await,
            Self::Show { identity, json: true } => {
                format!("{:#}", client.call("subscriber.show", identity.into()).await?)
            }
            Self::Show { identity, json: false } => {
                describe(client.call_as("subscriber.show", identity.into()).await?)
            }
            Self::Del { imsi } => {
                format!("deleted {}", client.call_as::<String>("subscriber.del", imsi.into()).await?)
            }
        };
        Ok(writeln!(stdout(), "{text}")?)
    }
}

fn describe(Shown { profile, sqn, mme, ims }: Shown) -> String {
    let mut form = Form::of(&profile);
    form.0.insert(Field::Sqn, format!("0x{sqn:012x}"));
    let mut lines: Vec<_> = form.0.into_iter().map(|(field, text)| (field.heading(), text)).collect();
    lines.retain(|(_, text)| !text.is_empty());
    lines.push(("mme", mme.map_or("none".into(), |mme| mme.host)));
    let ims = match ims {
        Registration::NotRegistered => "not registered".into(),
        Registration::Authenticating(scscf) => format!("authenticating at {scscf}"),
        Registration::Registered(scscf) => format!("registered at {scscf}"),
        Registration::Unregistered(scscf) => format!("unregistered, with its profile at {scscf}"),
    };
    lines.push(("ims", ims));
    lines.iter().map(|(name, text)| format!("{name:<15}{text}")).collect::<Vec<_>>().join("\n")
}

/// The HSS's section of `holdline status`.
pub fn status_text(status: &Value) -> String {
    let hss = &status["hss"];
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let [host, listen, answered, refused] =
        ["host", "listen", "answered", "refused"].map(|key| text(&hss[key]));
    let peers = hss["peers"].as_array().map_or(&[][..], Vec::as_slice);
    let rows = peers.iter().map(|peer| [text(&peer["host"]), text(&peer["address"])]);
    let peers =
        if peers.is_empty() { String::new() } else { table::render(&["DIAMETER PEER", "ADDRESS"], rows) };
    format!("HSS {host} on {listen}: {answered} requests answered, {refused} of them refused\n{peers}")
}
