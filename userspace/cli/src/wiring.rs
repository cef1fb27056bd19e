//! Describes a role to the daemon without its types, so that all roles fit in one list.

use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;

use holdline_node::{ConfigError, ConfigFile, Node, NodeConfig, Problem, Role, RoleError, Table};
use serde::de::DeserializeOwned;
use serde_json::Value;

type Pending<T> = Pin<Box<dyn Future<Output = Result<T, RoleError>>>>;
type Action<T> = Box<dyn Fn(Node, Table) -> Pending<T>>;
type Check = Box<dyn Fn(&Table) -> Result<(), ConfigError>>;
type Validate<Config> = fn(&Config) -> Vec<Problem>;

/// How to check, start, show and undo one role.
///
/// ```text
/// Wiring::new("gateway", gateway::Config::validate, gateway::start, gateway::status_text)
///     .with_undo(gateway::Config::validate, gateway::undo)
/// ```
pub struct Wiring {
    pub(crate) table: &'static str,
    check: Check,
    pub(crate) start: Action<Arc<dyn Role>>,
    pub(crate) status_text: fn(&Value) -> String,
    pub(crate) undo: Option<Action<()>>,
}

impl Wiring {
    /// A role that runs when the config has `table`. `status_text` is given all of `status --json`.
    pub fn new<Config, Running, Error>(
        table: &'static str,
        validate: Validate<Config>,
        start: impl AsyncFn(&Node, Config) -> Result<Running, Error> + 'static,
        status_text: fn(&Value) -> String,
    ) -> Self
    where
        Config: DeserializeOwned + 'static,
        Running: Role + 'static,
        Error: Into<RoleError>,
    {
        let check = Box::new(move |table: &Table| table.parse(validate).map(drop));
        let start = action(validate, start, |role| Arc::new(role) as Arc<dyn Role>);
        Self { table, check, start, status_text, undo: None }
    }

    /// Finds the problems of this role's table, if the file has it.
    pub fn check_in(&self, file: &ConfigFile) -> Result<(), ConfigError> {
        file.table(self.table).map_or(Ok(()), |table| (self.check)(&table))
    }

    /// Makes it a mistake to have this role's table without the table `other`.
    pub fn needing(self, other: &'static str) -> Self {
        let check_own = self.check;
        let check = Box::new(move |table: &Table| match table.file().table(other) {
            Some(_) => check_own(table),
            None => {
                let (message, fix) =
                    (format!("needs a [{other}] table"), format!("add [{other}] to this file"));
                Err(table.error(vec![Problem::new("", message, fix)]))
            }
        });
        Self { check, ..self }
    }

    /// Adds the role's part of `holdline undo`: removing what it leaves in the kernel on purpose.
    /// It is called with the `run_dir` locked and no daemon running, and perhaps with nothing to remove.
    pub fn with_undo<Config: DeserializeOwned + 'static, Error: Into<RoleError>>(
        self,
        validate: Validate<Config>,
        undo: impl AsyncFn(&Node, Config) -> Result<(), Error> + 'static,
    ) -> Self {
        Self { undo: Some(action(validate, undo, |()| ())), ..self }
    }
}

fn action<Config: DeserializeOwned + 'static, Made: 'static, Erased: 'static, Error: Into<RoleError>>(
    validate: Validate<Config>,
    work: impl AsyncFn(&Node, Config) -> Result<Made, Error> + 'static,
    erase: fn(Made) -> Erased,
) -> Action<Erased> {
    let work = Rc::new(work);
    Box::new(move |node, table| {
        let work = Rc::clone(&work);
        Box::pin(async move { work(&node, table.parse(validate)?).await.map(erase).map_err(Into::into) })
    })
}

/// A config in which nothing is wrong.
pub(crate) struct Checked<'wiring> {
    pub node: Node,
    pub roles: Vec<(&'wiring Wiring, Table)>,
}

/// Finds the problems of every table, changing nothing.
pub(crate) fn check<'wiring>(
    file: &ConfigFile,
    all: &'wiring [Wiring],
) -> Result<Checked<'wiring>, ConfigError> {
    let known: Vec<_> =
        [NodeConfig::TABLE].into_iter().chain(all.iter().map(|wiring| wiring.table)).collect();
    let roles: Vec<_> = all.iter().filter_map(|wiring| Some((wiring, file.table(wiring.table)?))).collect();
    let results = roles.iter().map(|(wiring, table)| (wiring.check)(table)).chain([file.expect_only(&known)]);
    match (Node::load(file), results.filter_map(Result::err).reduce(ConfigError::merge)) {
        (Ok(node), None) => Ok(Checked { node, roles }),
        (Err(first), Some(second)) => Err(first.merge(second)),
        (Err(error), None) | (Ok(_), Some(error)) => Err(error),
    }
}
