//! `holdline ue`, and the core's part of `holdline status`.

use std::io::{self, Write};

use clap::Subcommand;
use holdline_node::control::Client;
use holdline_node::{RoleError, table};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::mme::Report;
use crate::runtime::{DETACH_VERB, LIST_VERB, PAGE_VERB, SHOW_VERB};
use crate::values::{Endpoint, Imsi};

/// What `holdline ue` does.
#[derive(Debug, Subcommand)]
pub enum UeCommand {
    /// List the phones that the core has seen, each with why it was last rejected
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show one phone's session
    Show {
        /// The phone's IMSI
        imsi: Imsi,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Detach a phone, which then attaches again; needs a node with an MME
    Detach {
        /// The phone's IMSI
        imsi: Imsi,
    },
    /// Page an idle phone, as a downlink packet would; needs a node with an SGW
    Page {
        /// The phone's IMSI
        imsi: Imsi,
    },
}

impl UeCommand {
    /// Runs the command against a daemon.
    pub async fn run(self, client: &Client) -> Result<(), RoleError> {
        let text = match self {
            Self::List { json } => {
                let mut phones: Vec<Report> = Vec::new();
                loop {
                    let after = json!(phones.last().map(|phone| &phone.imsi));
                    match client.call_as::<Vec<Report>>(LIST_VERB, after).await? {
                        page if page.is_empty() => break,
                        page => phones.extend(page),
                    }
                }
                if json { format!("{:#}\n", json!(phones)) } else { listing(&phones) }
            }
            Self::Show { imsi, json } => {
                let phone: Report = client.call_as(SHOW_VERB, json!(imsi.to_string())).await?;
                if json { format!("{:#}\n", json!(phone)) } else { details(&phone) }
            }
            Self::Detach { imsi } => client
                .call(DETACH_VERB, json!(imsi.to_string()))
                .await
                .map(|_| format!("detached {imsi}\n"))?,
            Self::Page { imsi } => {
                client.call(PAGE_VERB, json!(imsi.to_string())).await.map(|_| format!("paging {imsi}\n"))?
            }
        };
        Ok(io::stdout().write_all(text.as_bytes())?)
    }
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

fn listing(phones: &[Report]) -> String {
    let rows = phones.iter().map(|phone| {
        let addresses = phone
            .bearers
            .iter()
            .map(|bearer| bearer.address.to_string())
            .reduce(|all, next| all + "," + &next);
        [
            phone.imsi.clone(),
            phone.state.clone(),
            or_dash(addresses),
            or_dash(phone.enb.as_ref()),
            or_dash(phone.last_reject.as_ref()),
        ]
    });
    table::render(&["IMSI", "STATE", "ADDRESS", "ENB", "LAST REJECT"], rows)
}

fn details(phone: &Report) -> String {
    let facts = [
        ["state".into(), phone.state.clone()],
        ["MSISDN".into(), or_dash(phone.msisdn.as_ref())],
        ["IMEISV".into(), or_dash(phone.imeisv.as_ref())],
        ["M-TMSI".into(), or_dash(phone.m_tmsi.map(|m_tmsi| format!("{m_tmsi:#010x}")))],
        ["eNodeB".into(), or_dash(phone.enb.as_ref())],
        ["TAC".into(), or_dash(phone.tac)],
        ["cell".into(), or_dash(phone.cell.map(|cell| format!("{cell:#x}")))],
        ["security".into(), or_dash(phone.security.as_ref())],
        ["agent".into(), phone.agent.clone()],
        ["request ID".into(), phone.request_id.to_string()],
        ["last reject".into(), or_dash(phone.last_reject.as_ref())],
    ];
    let end = |end: Endpoint| format!("{} {:#010x}", end.address, end.teid);
    let bearers = phone.bearers.iter().map(|bearer| {
        let (uplink, downlink) = (end(bearer.uplink), or_dash(bearer.downlink.map(end)));
        [
            bearer.id.to_string(),
            bearer.apn.clone(),
            bearer.address.to_string(),
            bearer.qci.to_string(),
            uplink,
            downlink,
        ]
    });
    let mut text = table::render(&["IMSI", &phone.imsi], facts);
    if !phone.bearers.is_empty() {
        text =
            text + "\n" + &table::render(&["BEARER", "APN", "ADDRESS", "QCI", "UPLINK", "DOWNLINK"], bearers);
    }
    let flows = phone.bearers.iter().filter_map(|bearer| Some((bearer.id, bearer.traffic?))).flat_map(
        |(id, traffic)| {
            [("uplink", traffic.uplink), ("downlink", traffic.downlink)].map(|(way, flow)| {
                [
                    id.to_string(),
                    way.into(),
                    flow.packets.to_string(),
                    flow.bytes.to_string(),
                    flow.policed.to_string(),
                ]
            })
        },
    );
    let flows: Vec<_> = flows.collect();
    if !flows.is_empty() {
        text = text + "\n" + &table::render(&["BEARER", "WAY", "PACKETS", "BYTES", "OVER AMBR"], flows);
    }
    text
}

fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| or_dash(Some(value).filter(|value| !value.is_null())), str::to_owned)
}

fn rows<const N: usize>(list: &Value, keys: [&str; N]) -> Vec<[String; N]> {
    list.as_array().into_iter().flatten().map(|item| keys.map(|key| plain(&item[key]))).collect()
}

/// The core's part of `holdline status`, from all of `status --json`.
pub fn status_text(status: &Value) -> String {
    let (echo, mut text) = (&status["echo"], String::new());
    for name in ["agent", "mme", "sgw", "pgw"] {
        let Some(part) = echo.get(name) else { continue };
        if name == "agent" {
            let [listen, role, site, phones, queued] =
                ["listen", "role", "site", "phones", "queued"].map(|key| plain(&part[key]));
            let core = if part["core"] == true { "answers" } else { "does not answer" };
            text += &format!(
                "agent on {listen}: {role}, {phones} phones, {queued} queued; the core at {site} {core}\n"
            );
            let enbs = rows(&part["enbs"], ["id", "name", "address", "tacs", "connections"]);
            if !enbs.is_empty() {
                text += &table::render(&["ENB", "NAME", "ADDRESS", "TACS", "CONNECTIONS"], enbs);
            }
        } else {
            let (store, requests) = (plain(&echo["store"]), &part["requests"]);
            let (committed, replayed, stale) =
                (&requests["committed"], &requests["replayed"], &requests["stale"]);
            text += &format!(
                "{name} on the {store} store: {committed} commits, {replayed} duplicates, {stale} stale\n"
            );
            let peers = [&part["peers"], &part["hss"]].map(|list| rows(list, ["address", "state"])).concat();
            if !peers.is_empty() {
                text += &table::render(&["PEER", "STATE"], peers);
            }
        }
        if let Some(trouble) = part["last_trouble"].as_str() {
            text += &format!("last trouble: {}\n", trouble.escape_debug());
        }
    }
    if let Ok(plane) = holdline_userplane::Status::deserialize(&echo["user_plane"]) {
        text += &plane.to_string();
    }
    text
}
