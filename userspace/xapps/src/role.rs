//! Starts the built-in xApp that `[rft]` names.

use holdline_node::{BoxFuture, Node, Problem, Reply, Role, RoleError, Table};
use holdline_rft::{Config, Member};
use serde_json::Value;

use crate::cell_selector::{self, CellSelector};
use crate::kpm_monitor::{self, KpmMonitor};

/// As [`Config::validate`], for an xApp that must be built in.
pub fn validate(config: &Config) -> Vec<Problem> {
    let settings = |message| Problem::new("settings", message, "docs/rft.md lists each xApp's settings");
    let own = match config.xapp.as_str() {
        cell_selector::NAME => {
            (!config.settings.is_empty()).then(|| settings("the cell selector has none".to_owned()))
        }
        kpm_monitor::NAME => KpmMonitor::new(config).err().map(|error| settings(error.to_string())),
        _ => Some(Problem::new(
            "xapp",
            "is not built in",
            "write \"cell-selector\" or \"kpm-monitor\", or run your xApp's own program",
        )),
    };
    config.validate().into_iter().chain(own).collect()
}

/// Starts one member.
pub async fn start(node: &Node, config: Config) -> Result<impl Role + use<>, RoleError> {
    Ok(AnyMember(match config.xapp.as_str() {
        kpm_monitor::NAME => {
            Box::new(Member::start(config.clone(), &node.secret, KpmMonitor::new(&config)?)?)
        }
        _ => Box::new(Member::start(config, &node.secret, CellSelector)?),
    }))
}

struct AnyMember(Box<dyn Role>);

impl Role for AnyMember {
    fn status(&self) -> BoxFuture<'_, Value> {
        self.0.status()
    }

    fn request<'a>(&'a self, verb: &'a str, args: Value) -> BoxFuture<'a, Option<Reply>> {
        self.0.request(verb, args)
    }

    fn reload(&self, table: Table) -> BoxFuture<'_, Result<(), RoleError>> {
        self.0.reload(table)
    }

    fn shutdown(&self) -> BoxFuture<'_, ()> {
        self.0.shutdown()
    }
}
