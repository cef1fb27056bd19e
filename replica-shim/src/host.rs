//! What the role changes on its host, and the record from which that is undone.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use holdline_datapath::catalog::Listing;
use holdline_datapath::replica::Maps;
use holdline_datapath::{Error, Netlink, saved};
use holdline_router::wire::Endpoint;
use serde::{Deserialize, Serialize};

/// The record's name under `run_dir`, and its format.
const FILE: (&str, u32) = ("replica.json", 1);

/// Every replica has the service address, so none may answer ARP for it or ask from it.
const ARP_SETTINGS: [(&str, u8); 2] = [("arp_ignore", 1), ("arp_announce", 2)];

/// Each change is recorded before it is made.
#[derive(Debug, Default, Deserialize, Serialize)]
struct Record {
    /// The last list from each gateway, which holds while that gateway's daemon is away.
    listings: BTreeMap<IpAddr, Listing>,
    /// The addresses that the role added, as against those that were there.
    addresses: BTreeSet<IpAddr>,
    /// The earlier value of each ARP setting, by interface.
    arp: BTreeMap<String, BTreeMap<String, u8>>,
}

#[derive(Debug)]
pub struct Host {
    netlink: Netlink,
    path: PathBuf,
    record: Record,
}

fn arp_path(interface: &str, setting: &str) -> PathBuf {
    Path::new("/proc/sys/net/ipv4/conf").join(interface).join(setting)
}

fn sysctl_error(path: &Path, error: std::io::Error) -> Error {
    Error::kernel(format!("set {}", path.display()), error, "run holdline as root, with /proc/sys writable")
}

impl Host {
    pub fn open(run_dir: &Path, netlink: Netlink) -> Result<Self, Error> {
        let path = run_dir.join(FILE.0);
        Ok(Self { netlink, record: saved::load(&path, FILE.1)?, path })
    }

    fn save(&self) -> Result<(), Error> {
        saved::store(&self.path, FILE.1, &self.record)
    }

    pub fn listing(&self, gateway: IpAddr) -> Listing {
        self.record.listings.get(&gateway).cloned().unwrap_or_default()
    }

    pub fn set_listing(&mut self, gateway: IpAddr, listing: Listing) -> Result<(), Error> {
        if self.listing(gateway) == listing {
            return Ok(());
        }
        self.record.listings.insert(gateway, listing);
        self.save()
    }

    pub fn forget_other_gateways(&mut self, gateways: &[IpAddr]) {
        self.record.listings.retain(|gateway, _| gateways.contains(gateway));
    }

    pub fn quiet_arp(&mut self, interface: &str) -> Result<(), Error> {
        for (setting, least) in ARP_SETTINGS {
            let path = arp_path(interface, setting);
            let text = fs::read_to_string(&path).map_err(|error| sysctl_error(&path, error))?;
            let present = text.trim().parse().unwrap_or(0);
            if present < least {
                self.record.arp.entry(interface.into()).or_default().insert(setting.into(), present);
                self.save()?;
                fs::write(&path, least.to_string()).map_err(|error| sysctl_error(&path, error))?;
            }
        }
        Ok(())
    }

    /// Sets up every listed service, and takes down the others once they have no connection.
    pub async fn converge(&mut self, maps: &Maps) -> Result<(), Error> {
        let listed: BTreeSet<_> =
            self.record.listings.values().flat_map(|each| each.services.iter().copied()).collect();
        let present = services(maps)?;
        let mut kept = listed.clone();
        if !present.is_subset(&listed) {
            kept.append(&mut services_in_use(maps)?);
        }
        let addresses: BTreeSet<_> = kept.iter().map(SocketAddr::ip).collect();

        self.mark_compared(maps, &listed, &kept)?;
        // The programs know a service whenever the host has its address, so no segment escapes them.
        for &listen in kept.difference(&present) {
            maps.services.set(&Endpoint::from(listen).host(), &0)?;
            maps.services.set(&listen.into(), &0)?;
            tracing::info!("replica: serving {listen}");
        }
        for &address in &addresses {
            if !self.netlink.has_on_loopback(address).await? {
                self.record.addresses.insert(address);
                self.save()?;
                self.netlink.add_to_loopback(address).await?;
            }
        }
        self.give_up_all_but(&addresses).await?;
        for &listen in present.difference(&kept) {
            if !addresses.contains(&listen.ip()) {
                maps.services.remove(&Endpoint::from(listen).host())?;
            }
            maps.services.remove(&listen.into())?;
            tracing::info!("replica: no longer serving {listen}");
        }
        Ok(())
    }

    /// A service is digested if any gateway compares it. One that is only draining stays as it was.
    fn mark_compared(
        &self,
        maps: &Maps,
        listed: &BTreeSet<SocketAddr>,
        kept: &BTreeSet<SocketAddr>,
    ) -> Result<(), Error> {
        let wanted: BTreeSet<_> =
            self.record.listings.values().flat_map(|each| each.compared.iter().copied()).collect();
        let mut marked = BTreeSet::new();
        maps.compared.for_each(|&listen, _| {
            marked.insert(SocketAddr::from(listen));
        })?;
        for &listen in marked.difference(&wanted).filter(|each| listed.contains(each) || !kept.contains(each))
        {
            maps.compared.remove(&listen.into())?;
        }
        for &listen in wanted.difference(&marked) {
            // Any that are left from an earlier spell of comparing have missed output since.
            let mut stale = Vec::new();
            maps.transcripts.for_each(|&key, _| {
                if SocketAddr::from(key.service) == listen {
                    stale.push(key);
                }
            })?;
            for key in &stale {
                maps.transcripts.remove(key)?;
            }
            maps.compared.set(&listen.into(), &0)?;
        }
        Ok(())
    }

    async fn give_up_all_but(&mut self, kept: &BTreeSet<IpAddr>) -> Result<(), Error> {
        for address in &self.record.addresses - kept {
            self.netlink.remove_from_loopback(address).await?;
            self.record.addresses.remove(&address);
            self.save()?;
        }
        Ok(())
    }

    /// Takes the addresses away, restores the ARP settings, and deletes the record.
    pub async fn undo(mut self) -> Result<(), Error> {
        self.give_up_all_but(&BTreeSet::new()).await?;
        for (interface, settings) in &self.record.arp {
            for (setting, value) in settings {
                let path = arp_path(interface, setting);
                unless_missing(fs::write(&path, value.to_string()))
                    .map_err(|error| sysctl_error(&path, error))?;
            }
        }
        let action = format!("delete {}", self.path.display());
        unless_missing(fs::remove_file(&self.path))
            .map_err(|error| Error::kernel(action, error, "make it writable"))
    }
}

fn unless_missing(result: std::io::Result<()>) -> std::io::Result<()> {
    result.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// The services that the programs know.
pub fn services(maps: &Maps) -> Result<BTreeSet<SocketAddr>, Error> {
    let mut services = BTreeSet::new();
    maps.services.for_each(|&listen, _| {
        if listen.port != 0 {
            services.insert(listen.into());
        }
    })?;
    Ok(services)
}

/// The services that have connections.
pub fn services_in_use(maps: &Maps) -> Result<BTreeSet<SocketAddr>, Error> {
    let mut services = BTreeSet::new();
    maps.live.for_each(|key, _| {
        services.insert(key.service.into());
    })?;
    Ok(services)
}
