//! Subscribes to E2SM-KPM and prints a line for each record. It keeps nothing, so its members share the load.

use std::io::{Write, stdout};

use holdline_rft::e2ap::kpm;
use holdline_rft::{Config, Error, Handle, Message, Reply, Role, Subscription, XApp};
use serde::Deserialize;

pub const NAME: &str = "kpm-monitor";

/// `[rft.settings]`.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    measurements: Vec<String>,
    period_ms: u32,
    /// With a slice's service type, each phone on it is measured, and not the node as a whole.
    slice: Option<u8>,
}

impl Default for Settings {
    fn default() -> Self {
        Self { measurements: vec!["DRB.UEThpDl".into(), "DRB.UEThpUl".into()], period_ms: 1000, slice: None }
    }
}

pub struct KpmMonitor {
    names: Vec<String>,
    subscriptions: Vec<Subscription>,
}

impl KpmMonitor {
    pub fn new(config: &Config) -> Result<Self, Error> {
        let Settings { measurements: names, period_ms, slice } =
            serde_json::from_value(config.settings.clone().into())?;
        if period_ms == 0 || !(1..=256).contains(&names.len()) {
            return Err("`period_ms` must be over 0, and `measurements` must name 1 to 256".into());
        }
        let action = match slice {
            Some(slice) => kpm::ue_action(&names, period_ms, slice)?,
            None => kpm::node_action(&names, period_ms)?,
        };
        let trigger = kpm::event_trigger(period_ms)?;
        let subscriptions =
            [kpm::OID, kpm::OID_V3].map(|oid| Subscription::new(oid, &trigger).report(&action)).into();
        Ok(Self { names, subscriptions })
    }
}

impl XApp for KpmMonitor {
    type Context = ();

    fn subscriptions(&self) -> Vec<Subscription> {
        self.subscriptions.clone()
    }

    fn handle(&mut self, message: &Message, _: &mut Handle<'_, ()>, _: Role) -> Result<Vec<Reply>, Error> {
        for kpm::Record { ue, values } in kpm::records(&message.indication()?.message)? {
            let mut line = message.node.escape_default().to_string();
            line.extend(ue.map(|ue| format!(" ue={ue}")));
            for (index, (name, value)) in values.iter().enumerate() {
                let name = name.as_ref().or(self.names.get(index)).map_or("?", String::as_str);
                line += &format!(" {}={value}", name.escape_default());
            }
            writeln!(stdout(), "{line}")?;
        }
        Ok(Vec::new())
    }
}
