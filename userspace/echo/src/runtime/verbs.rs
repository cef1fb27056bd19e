//! The daemon's side of `holdline ue`.

use holdline_node::{Reply, RoleError};
use serde_json::{Value, json};

use super::Echo;
use crate::engine::{Component, Engine};
use crate::mme::{Mme, Report, Traffic};
use crate::protocol::{self, Dismissal, Order};
use crate::store::{Scan, Store};
use crate::values::Imsi;

/// Takes the IMSI to start after, or null, and gives the next page.
pub const LIST_VERB: &str = "ue.list";
pub const SHOW_VERB: &str = "ue.show";
pub const DETACH_VERB: &str = "ue.detach";
pub const PAGE_VERB: &str = "ue.page";

fn report(key: &str, value: &[u8]) -> Result<Report, RoleError> {
    let record =
        protocol::decode(value).map_err(|error| format!("the record {key} cannot be read: {error}"))?;
    Ok(Report::new(key.trim_start_matches(Mme::PREFIX).parse()?, &record))
}

fn imsi(args: &Value) -> Result<Imsi, RoleError> {
    Ok(args.as_str().unwrap_or_default().parse()?)
}

fn never_seen(imsi: Imsi) -> RoleError {
    format!("the core has no record of {imsi}: the phone has not tried to attach").into()
}

impl Echo {
    pub(super) async fn answer(&self, verb: &str, args: Value) -> Option<Reply> {
        Some(match verb {
            LIST_VERB => self.list(&args).await,
            SHOW_VERB => self.show(&args).await,
            DETACH_VERB => self.detach(&args).await,
            PAGE_VERB => self.page(&args).await,
            _ => return None,
        })
    }

    fn sessions(&self) -> Result<&dyn Store, RoleError> {
        self.store.as_deref().ok_or_else(|| "an agent has no sessions; ask a node with [echo.mme]".into())
    }

    async fn list(&self, after: &Value) -> Reply {
        let mut scan = Scan::new(Mme::PREFIX);
        if !after.is_null() {
            scan = scan.after(&Engine::<Mme>::key_of(imsi(after)?));
        }
        let page = scan.next(self.sessions()?).await?.unwrap_or_default();
        page.iter().map(|entry| Ok(json!(report(&entry.key, &entry.value)?))).collect()
    }

    async fn show(&self, args: &Value) -> Reply {
        let imsi = imsi(args)?;
        let entry =
            self.sessions()?.get(&Engine::<Mme>::key_of(imsi)).await?.ok_or_else(|| never_seen(imsi))?;
        let mut report = report(&entry.key, &entry.value)?;
        let carried = self
            .user_plane
            .as_ref()
            .map(|plane| plane.bearers(Some(imsi.to_bits())))
            .transpose()?
            .unwrap_or_default();
        for bearer in &mut report.bearers {
            let carried = carried.iter().find(|each| each.teid == bearer.uplink.teid);
            bearer.traffic = carried.map(|each| Traffic { uplink: each.uplink, downlink: each.downlink });
        }
        Ok(json!(report))
    }

    async fn detach(&self, args: &Value) -> Reply {
        let (imsi, (mme, _)) =
            (imsi(args)?, self.mme.as_ref().ok_or("only a node with [echo.mme] can detach a phone")?);
        let exists = mme.order(imsi, |as_of| Order::Detach { why: Dismissal::Operator, as_of }).await?;
        if exists { Ok(Value::Null) } else { Err(never_seen(imsi)) }
    }

    async fn page(&self, args: &Value) -> Reply {
        let (imsi, pager) =
            (imsi(args)?, self.pager.as_ref().ok_or("only a node with [echo.sgw] can page a phone")?);
        if pager.downlink_data(imsi).await? {
            Ok(Value::Null)
        } else {
            Err(format!("{imsi} is not attached and idle").into())
        }
    }
}
