//! Programs that belong to a host, and come back with it after [`Lab::kill`].

use std::ffi::OsStr;
use std::fs;
use std::path::PathBuf;

use nix::unistd::Pid;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::namespace::is_stopped;
use crate::state::check_name;
use crate::{Error, Lab, PATIENCE, Process, Result, together, wait_up_to};

const MAX_SERVICE_NAME: usize = 32;

/// A program that stays in the foreground. Its output goes to `NAME.log` in its host's directory.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Service {
    name: String,
    argv: Vec<String>,
    ready: Ready,
}

impl Service {
    /// A service with a name that is unique on its host.
    pub fn new(name: &str, argv: impl IntoIterator<Item: AsRef<OsStr>>, ready: Ready) -> Self {
        let argv = argv.into_iter().map(|word| word.as_ref().display().to_string()).collect();
        Self { name: name.to_owned(), argv, ready }
    }
}

/// When a service counts as started.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub enum Ready {
    /// As soon as it runs. For one that needs peers which start later.
    AtOnce,
    /// When its host listens on this TCP port.
    Listening(u16),
    /// When this command succeeds on its host.
    Succeeds(Vec<String>),
}

/// Something that one host's `holdline status --json` shows while it and another are in service.
///
/// [`Lab::start`] and [`Lab::settle`] wait for these, which is how a kind of lab says what it
/// means for a host to serve.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Expectation {
    /// The host whose status is read.
    pub observer: String,
    /// The host that the value is about, which may be the observer.
    pub subject: String,
    /// A JSON pointer into the status, such as `/services/0/replicas/1/state`.
    pub pointer: String,
    /// The value to be found there.
    pub value: Value,
}

impl Lab {
    /// Starts a service and waits until it is ready. It replaces one of the same name that has ended.
    pub fn add_service(&self, host: &str, service: Service) -> Result<Process> {
        check_name("service", &service.name, MAX_SERVICE_NAME)?;
        if self.service_pid(host, &service)?.is_some() {
            return Err(Error::Invalid(format!("{} is already running on {host}", service.name)));
        }
        self.update(|state| {
            state.services.retain(|(owner, other)| owner != host || other.name != service.name);
            state.services.push((host.to_owned(), service.clone()));
        })?;
        self.start_service(host, &service)
    }

    /// Adds to what [`Lab::start`] and [`Lab::settle`] wait for.
    pub fn expect(&self, expectation: Expectation) -> Result<()> {
        self.update(|state| state.expectations.push(expectation))
    }

    /// Starts those of a host's services that are not running, and returns once it serves again.
    pub fn start(&self, host: &str) -> Result<()> {
        self.host(host)?;
        for service in self.services(host) {
            if self.service_pid(host, &service)?.is_none() {
                self.start_service(host, &service)?;
            }
        }
        self.await_expectations(|each| each.observer == host || each.subject == host)
    }

    /// As [`Lab::start`], for hosts of which none serves until the others run.
    pub fn start_together(&self, hosts: &[&str]) -> Result<()> {
        together(hosts, |host| self.start(host))
    }

    /// Waits for every [`Expectation`] between hosts that are not killed, frozen or cut.
    pub fn settle(&self) -> Result<()> {
        self.await_expectations(|_| true)
    }

    fn await_expectations(&self, is_wanted: impl Fn(&Expectation) -> bool) -> Result<()> {
        let mut pending = self.state().expectations.clone();
        pending.retain(|each| {
            is_wanted(each) && self.in_service(&each.observer) && self.in_service(&each.subject)
        });
        while let Some(Expectation { observer, pointer, value, .. }) = pending.first().cloned() {
            let what = format!("the status of {observer} to show {value} at {pointer}");
            let shows = |status: &Value| status.pointer(&pointer) == Some(&value);
            let status = wait_up_to(PATIENCE, &what, || Ok(Some(self.status(&observer)?).filter(shows)))?;
            pending.retain(|each| {
                each.observer != observer || status.pointer(&each.pointer) != Some(&each.value)
            });
        }
        Ok(())
    }

    fn in_service(&self, host: &str) -> bool {
        let runs = |service| matches!(self.service_pid(host, service), Ok(Some(pid)) if !is_stopped(pid));
        !self.is_cut(host) && self.services(host).iter().all(runs)
    }

    fn services(&self, host: &str) -> Vec<Service> {
        let state = self.state();
        state.services.iter().filter(|(owner, _)| owner == host).map(|(_, service)| service.clone()).collect()
    }

    fn service_file(&self, host: &str, service: &Service, extension: &str) -> PathBuf {
        self.host_dir(host).join(&service.name).with_extension(extension)
    }

    fn service_pid(&self, host: &str, service: &Service) -> Result<Option<Pid>> {
        let namespace = self.namespace(host)?;
        let noted = fs::read_to_string(self.service_file(host, service, "pid")).ok();
        Ok(noted
            .and_then(|pid| pid.trim().parse().ok())
            .map(Pid::from_raw)
            .filter(|&pid| namespace.holds(pid)))
    }

    fn start_service(&self, host: &str, service: &Service) -> Result<Process> {
        let log = self.service_file(host, service, "log");
        let process = self.launch(self.command_at_home(host, &service.argv)?, host, log.clone(), log)?;
        self.write(self.service_file(host, service, "pid"), process.id().to_string())?;
        wait_up_to(PATIENCE, &format!("{} on {host} to be ready", service.name), || {
            if self.is_ready(host, &service.ready)? {
                Ok(Some(()))
            } else if process.is_running() {
                Ok(None)
            } else {
                Err(process.wait()?.into_error())
            }
        })?;
        Ok(process)
    }

    /// Whether something on a host listens on a TCP port.
    pub fn is_listening(&self, host: &str, port: u16) -> Result<bool> {
        Ok(!self.run(host, ["ss", "-Hltn", "sport", "=", &format!(":{port}")])?.is_empty())
    }

    fn is_ready(&self, host: &str, ready: &Ready) -> Result<bool> {
        match ready {
            Ready::AtOnce => Ok(true),
            Ready::Listening(port) => self.is_listening(host, *port),
            Ready::Succeeds(argv) => Ok(self.try_run(host, argv)?.status.success()),
        }
    }
}
