//! The labs of Holdline and of its baselines, which have the same hosts, links and servers.
//!
//! The baselines' lab has no Holdline in it. Holdline's labs are frozen between their turns, so that their
//! heartbeats cost a baseline nothing.

use std::fmt;
use std::net::Ipv4Addr;

use anyhow::{Context, Result, ensure};
use holdline_bench_report::Bench;
use holdline_lab::tcp::{BACK, FLOATING, FRONT, GATEWAYS, Tcp, VIP};
use holdline_lab::{Lab, Ready, Service};

/// A way from the client to a server.
#[derive(Clone, Copy, PartialEq)]
pub enum Path {
    Routed,
    Proxied,
    /// HAProxy, moving bytes between its sockets with no copy.
    Spliced,
    /// Holdline as it comes, which compares the replicas' output.
    Replicated(u8),
    /// The same with `compare = "none"`.
    Uncompared(u8),
}

impl fmt::Display for Path {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Routed => write!(formatter, "plain routing"),
            Self::Proxied => write!(formatter, "HAProxy"),
            Self::Spliced => write!(formatter, "HAProxy with splice"),
            Self::Replicated(1) => write!(formatter, "1 replica"),
            Self::Replicated(count) => write!(formatter, "{count} replicas"),
            Self::Uncompared(count) => write!(formatter, "{}, not compared", Self::Replicated(*count)),
        }
    }
}

/// Starts the servers of one host.
pub type Servers = fn(&Lab, &str) -> Result<()>;

/// A figure, and how many bytes every server must have moved for it.
pub type Measured = (f64, f64);

pub struct Contest {
    plain: Lab,
    replicated: Vec<(Path, Lab)>,
}

/// A lab with Holdline in front of these ports.
pub fn replicated(bench: &mut Bench, replicas: u8, ports: &[u16], servers: Servers) -> Result<Lab> {
    deploy(bench, Tcp { replicas, ..Tcp::default() }, ports, servers)
}

fn deploy(bench: &mut Bench, tcp: Tcp, ports: &[u16], servers: Servers) -> Result<Lab> {
    bench.step("building a lab")?;
    // A quick run may share the machine with anything.
    let gateway_config = bench.size(Vec::new(), vec!["evict_ms = 1000".to_owned()]);
    let (lab, tcp) = (bench.lab()?, Tcp { hook: bench.options.hook, gateway_config, ..tcp });
    tcp.wire(&lab)?;
    tcp.replica_names().iter().try_for_each(|host| servers(&lab, host))?;
    let names: Vec<_> = ports.iter().map(|port| format!("port{port}")).collect();
    let services: Vec<_> =
        names.iter().zip(ports).map(|(name, &port)| (&name[..], (VIP, port).into())).collect();
    tcp.deploy(&lab, &services)?;
    bench.note_gateway(&lab, GATEWAYS[0], BACK)?;
    Ok(lab)
}

fn address(lab: &Lab, path: Path) -> Result<Ipv4Addr> {
    Ok(match path {
        Path::Routed => lab.network(BACK)?.v4(10),
        Path::Proxied => lab.network(FRONT)?.v4(1),
        Path::Spliced => lab.network(FRONT)?.v4(FLOATING),
        Path::Replicated(_) | Path::Uncompared(_) => VIP,
    })
}

/// HAProxy has a thread for each core, and keeps no log.
fn start_haproxy(lab: &Lab, ports: &[u16]) -> Result<()> {
    let mut config = "global\n maxconn 1000\ndefaults\n mode tcp\n timeout connect 5s\n timeout client 1m\n timeout server 1m\n".to_owned();
    let server = address(lab, Path::Routed)?;
    for (path, options) in
        [(Path::Proxied, ""), (Path::Spliced, " option splice-request\n option splice-response\n")]
    {
        for port in ports {
            let own = address(lab, path)?;
            config += &format!(
                "listen at-{own}-{port}\n bind {own}:{port}\n{options} server only {server}:{port}\n"
            );
        }
    }
    lab.write(lab.host_dir(GATEWAYS[0]).join("haproxy.cfg"), config)?;
    lab.add_service(
        GATEWAYS[0],
        Service::new("haproxy", ["haproxy", "-db", "-f", "haproxy.cfg"], Ready::Listening(ports[0])),
    )?;
    Ok(())
}

fn on_every_host(lab: &Lab, act: fn(&Lab, &str) -> holdline_lab::Result<()>) -> Result<()> {
    Ok(lab.hosts().iter().try_for_each(|host| act(lab, &host.name))?)
}

/// The bytes that each replica's own stack has received and sent.
fn octets(lab: &Lab) -> Result<Vec<f64>> {
    let of_host = |host: &str| {
        let table = lab.enter(host, || std::fs::read_to_string("/proc/thread-self/net/netstat"))??;
        let mut rows =
            table.lines().filter_map(|line| line.strip_prefix("IpExt: ")).map(|row| row.split(' '));
        let (names, values) = rows.next().zip(rows.next()).context("the kernel counts no octets")?;
        let counters = names.zip(values).filter(|(name, _)| ["InOctets", "OutOctets"].contains(name));
        counters.map(|(_, value)| Ok(value.parse::<f64>()?)).sum()
    };
    lab.hosts().iter().filter(|host| host.role == "replica").map(|host| of_host(&host.name)).collect()
}

/// One of the first gateway's event counters.
pub fn events(lab: &Lab, name: &str) -> Result<u64> {
    let count = lab.status(GATEWAYS[0])?["gateway"]["counters"]["events"][name].as_u64();
    count.with_context(|| format!("the gateway does not count {name}"))
}

/// For loads whose replies are equal. A replica that has left a connection would flatter the figure.
pub fn ensure_none_differed(lab: &Lab) -> Result<()> {
    let count = events(lab, "evicted_differed")?;
    ensure!(count == 0, "replicas left connections {count} times because their output differed");
    Ok(())
}

impl Contest {
    /// Builds the baselines' lab, and one for each of `paths` that goes through Holdline.
    pub fn new(bench: &mut Bench, paths: &[Path], ports: &[u16], servers: Servers) -> Result<Self> {
        let plain = bench.lab()?;
        Tcp { replicas: 1, ..Tcp::default() }.wire(&plain)?;
        servers(&plain, "r0")?;
        start_haproxy(&plain, ports)?;
        bench.note_link("Offloads of the baselines", &plain, GATEWAYS[0], BACK)?;
        let mut contest = Self { plain, replicated: Vec::new() };
        for &path in paths {
            let (replicas, service_config) = match path {
                Path::Replicated(replicas) => (replicas, Vec::new()),
                Path::Uncompared(replicas) => (replicas, vec!["compare = \"none\"".to_owned()]),
                Path::Routed | Path::Proxied | Path::Spliced => continue,
            };
            let lab = deploy(bench, Tcp { replicas, service_config, ..Tcp::default() }, ports, servers)?;
            on_every_host(&lab, Lab::freeze)?;
            contest.replicated.push((path, lab));
        }
        Ok(contest)
    }

    pub fn labs(&self) -> impl Iterator<Item = &Lab> {
        self.replicated.iter().map(|(_, lab)| lab).chain([&self.plain])
    }

    /// Gives `work` the path's lab, and the address to connect to.
    pub fn visit<T>(&self, path: Path, work: impl FnOnce(&Lab, Ipv4Addr) -> Result<T>) -> Result<T> {
        if matches!(path, Path::Routed | Path::Proxied | Path::Spliced) {
            return work(&self.plain, address(&self.plain, path)?);
        }
        let (_, lab) = self.replicated.iter().find(|(each, _)| *each == path).context("no such lab")?;
        on_every_host(lab, Lab::thaw)?;
        lab.settle()?;
        let result = work(lab, VIP)?;
        on_every_host(lab, Lab::freeze).map(|()| result)
    }

    /// As [`Contest::visit`]. It is an error if a replica took no full part, since that would flatter the figure.
    pub fn measure(&self, path: Path, work: impl FnOnce(&Lab, Ipv4Addr) -> Result<Measured>) -> Result<f64> {
        self.visit(path, |lab, address| {
            let (before, (figure, bytes)) = (octets(lab)?, work(lab, address)?);
            let least = octets(lab)?
                .iter()
                .zip(before)
                .map(|(after, before)| after - before)
                .fold(f64::MAX, f64::min);
            ensure!(least >= 0.9 * bytes, "{path}: a server moved only {least} of {bytes} bytes");
            Ok(figure)
        })
    }
}
