//! HSS instances on one store in memory, with real Diameter clients.

mod directory;
mod interop;
mod serving;

use std::sync::Arc;

use holdline_diameter::{Connection, Identity, Local, Message, Requests, Side, s6a};
use holdline_hss::{Config, Hss, Provisioning};
use holdline_sandstone::Store;
use serde_json::{Value, json};
use tokio::net::TcpStream;

const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
const OPC: &str = "cd63cb71954a9f4e48a5994e37a02baf";
const IMSI: &str = "001010000000001";
const PLMN: [u8; 3] = [0x00, 0xf1, 0x10];

struct Network {
    store: Store,
    provisioning: Provisioning,
}

impl Network {
    fn new() -> Self {
        let store = Store::in_memory();
        Self { provisioning: Provisioning::new(&store), store }
    }

    async fn hss(&self, config: Config) -> Hss {
        holdline_hss::start(Config { listen: ([127, 0, 0, 1], 0).into(), ..config }, &self.store)
            .await
            .unwrap()
    }

    async fn call(&self, verb: &str, args: impl Into<Value>) -> Result<Value, String> {
        self.provisioning.request(verb, args.into()).await.unwrap().map_err(|error| error.to_string())
    }

    /// Adds or replaces a subscriber that has the test keys.
    async fn save(&self, mut form: Value) -> Result<(), String> {
        (form["k"], form["opc"]) = (K.into(), OPC.into());
        let args = json!({"forms": [form], "options": {"replace": true, "dry_run": false}});
        let saved = self.call("subscriber.save", args).await?;
        saved[0]["Err"].as_str().map_or(Ok(()), |problem| Err(problem.to_owned()))
    }
}

struct Mme {
    local: Arc<Local>,
    connection: Connection,
    requests: Requests,
}

impl Mme {
    async fn connect(host: &str, hss: &Hss) -> Result<Self, holdline_diameter::Closed> {
        let identity = Identity { host: host.into(), realm: "example.org".into() };
        let mut local = Local::new(identity, vec![s6a::APPLICATION], 1);
        local.answer_timeout *= 10;
        let (local, stream) = (Arc::new(local), TcpStream::connect(hss.address()).await?);
        let (connection, requests) = Connection::open(stream, local.clone(), Side::Initiator).await?;
        Ok(Self { local, connection, requests })
    }

    fn ask(&self, imsi: &str, command: s6a::Command) -> impl Future<Output = Message> + use<> {
        let request = s6a::Request { imsi: imsi.into(), command }.to_message(&self.local, "example.org");
        let connection = self.connection.clone();
        async move { connection.request(request).await.unwrap() }
    }
}
