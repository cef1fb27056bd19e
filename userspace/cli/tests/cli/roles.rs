//! How the daemon drives roles, shown with two that only record what is asked of them.

use std::sync::{Arc, Mutex};

use holdline_cli::{Event, Outcome, Wiring, run_daemon};
use holdline_node::control::Client;
use holdline_node::{BoxFuture, Node, Problem, Reply, Role, RoleError, Table};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::Site;

/// A level that passes validation and fails in use.
const REFUSED: u8 = 13;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    level: u8,
}

impl Config {
    fn validate(&self) -> Vec<Problem> {
        (self.level == 0).then(|| Problem::new("level", "is zero", "raise it")).into_iter().collect()
    }
}

#[derive(Clone, Default)]
struct Journal(Arc<Mutex<Vec<String>>>);

impl Journal {
    fn note(&self, entry: String) {
        self.0.lock().unwrap().push(entry);
    }

    fn take(&self) -> String {
        std::mem::take(&mut *self.0.lock().unwrap()).join(", ")
    }
}

struct Recorder {
    name: &'static str,
    level: Mutex<u8>,
    journal: Journal,
}

impl Recorder {
    fn set(&self, config: &Config) -> Result<(), RoleError> {
        if config.level == REFUSED {
            return Err("unlucky level".into());
        }
        *self.level.lock().unwrap() = config.level;
        self.journal.note(format!("{}={}", self.name, config.level));
        Ok(())
    }
}

impl Role for Recorder {
    fn status(&self) -> BoxFuture<'_, Value> {
        Box::pin(async { json!({self.name: *self.level.lock().unwrap()}) })
    }

    fn request<'a>(&'a self, verb: &'a str, args: Value) -> BoxFuture<'a, Option<Reply>> {
        let reply = if args.is_null() { Err("say something".into()) } else { Ok(json!([self.name, args])) };
        Box::pin(async move { (verb == self.name).then_some(reply) })
    }

    fn reload(&self, table: Table) -> BoxFuture<'_, Result<(), RoleError>> {
        Box::pin(async move { self.set(&table.parse(Config::validate)?) })
    }

    fn shutdown(&self) -> BoxFuture<'_, ()> {
        Box::pin(async { self.journal.note(format!("{} stops", self.name)) })
    }
}

/// Runs a daemon that knows the roles `a` and `b`, until `script` is over.
async fn with_daemon(site: &Site, journal: &Journal, script: impl AsyncFnOnce(Client)) -> Outcome {
    let all = ["a", "b"].map(|name| {
        let journal = journal.clone();
        let start = async move |_: &Node, config: Config| {
            let role = Recorder { name, level: Mutex::new(0), journal: journal.clone() };
            role.set(&config).map(|()| role)
        };
        Wiring::new(name, Config::validate, start, Value::to_string)
    });
    let (stop, events) = mpsc::channel(1);
    let drive = async {
        let client = Client::new(site.path("run"));
        while client.call("status", Value::Null).await.is_err() {
            tokio::task::yield_now().await;
        }
        script(client).await;
        stop.send(Event::Stop).await.unwrap();
        std::future::pending().await
    };
    let path = site.path("h.toml");
    tokio::select! {
        outcome = run_daemon(&path, &all, events) => outcome,
        never = drive => never,
    }
}

#[tokio::test]
async fn statuses_merge_requests_find_their_role_and_roles_stop_in_reverse() {
    let (site, journal) = (Site::new(), Journal::default());
    site.configure("[b]\nlevel = 2\n[a]\nlevel = 1");
    let script = async |client: Client| {
        let status = client.call("status", Value::Null).await.unwrap();
        assert_eq!(json!([status["a"], status["b"], status["node"]["roles"]]), json!([1, 2, ["a", "b"]]));
        assert_eq!(client.call("b", json!(7)).await.unwrap(), json!(["b", 7]));
        assert_eq!(client.call("a", Value::Null).await.unwrap_err().to_string(), "say something");
        assert!(client.call("c", Value::Null).await.unwrap_err().to_string().contains("no role"));
    };
    with_daemon(&site, &journal, script).await.unwrap();
    assert_eq!(journal.take(), "a=1, b=2, b stops, a stops");
}

#[tokio::test]
async fn a_role_that_cannot_start_stops_those_before_it() {
    let (site, journal) = (Site::new(), Journal::default());
    site.configure("[a]\nlevel = 1\n[b]\nlevel = 13");
    let error = with_daemon(&site, &journal, async |_| ()).await.unwrap_err();
    assert_eq!(error.to_string(), "[b]: unlucky level");
    assert_eq!(journal.take(), "a=1, a stops");
}

#[tokio::test]
async fn a_reload_happens_whole_or_not_at_all() {
    let (site, journal) = (Site::new(), Journal::default());
    site.configure("[a]\nlevel = 1");
    let script = async |client: Client| {
        assert_eq!(journal.take(), "a=1");
        for (tables, complaint, calls) in [
            ("[a]\nlevel = 2\n[b]\nlevel = 0", Some("h.toml:8: b.level: is zero"), ""),
            ("[a]\nlevel = 2\n[b]\nlevel = 13", Some("[b]: unlucky level"), "a=2, a=1"),
            ("[a]\nlevel = 3\n[b]\nlevel = 4", None, "a=3, b=4"),
            ("[b]\nlevel = 13", Some("[b]: unlucky level"), ""),
            ("[b]\nlevel = 5", None, "b=5, a stops"),
        ] {
            site.configure(tables);
            match (client.call("reload", Value::Null).await, complaint) {
                (Ok(_), None) => {}
                (Err(error), Some(complaint)) if error.to_string().contains(complaint) => {}
                (outcome, _) => panic!("{tables}: {outcome:?}"),
            }
            assert_eq!(journal.take(), calls, "{tables}");
        }
    };
    with_daemon(&site, &journal, script).await.unwrap();
    assert_eq!(journal.take(), "b stops");
}
