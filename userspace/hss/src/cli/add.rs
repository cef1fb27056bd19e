//! `holdline subscriber add`.

use clap::Args;
use holdline_node::RoleError;
use holdline_node::control::Client;

use super::save;
use crate::directory::{Change, SaveOptions};
use crate::sheet::Row;
use crate::subscriber::{Field, Form};

/// Values stay text here: clap would quote a bad key in its error.
#[derive(Args)]
pub struct Add {
    /// The IMSI: 15 digits
    #[arg(required_unless_present = "imsi_option")]
    imsi: Option<String>,
    /// The IMSI, as an option
    #[arg(long = "imsi", value_name = "IMSI", conflicts_with = "imsi", hide = true)]
    imsi_option: Option<String>,
    /// The SIM's key: 32 hex digits. Other users can see a command line; `import -` avoids that
    #[arg(long, alias = "ki", alias = "key", value_name = "HEX")]
    k: Option<String>,
    /// The SIM's OPc: 32 hex digits
    #[arg(long, value_name = "HEX")]
    opc: Option<String>,
    /// The operator's OP, from which OPc is computed
    #[arg(long, value_name = "HEX")]
    op: Option<String>,
    /// The phone number, with its country code
    #[arg(long, value_name = "NUMBER")]
    msisdn: Option<String>,
    /// Any text to know the subscriber by
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    name: Option<String>,
    /// An allowed APN; repeat for more, with the default first [default: internet]
    #[arg(long, value_name = "NAME[:QCI]")]
    apn: Vec<String>,
    /// The limit from the phone [default: 1000]
    #[arg(long, value_name = "MBIT/S")]
    uplink_mbps: Option<String>,
    /// The limit to the phone [default: 1000]
    #[arg(long, value_name = "MBIT/S")]
    downlink_mbps: Option<String>,
    /// The authentication management field [default: 8000]
    #[arg(long, value_name = "HEX")]
    amf: Option<String>,
    /// The highest sequence number that the SIM has seen [default: 0]
    #[arg(long, value_name = "NUMBER")]
    sqn: Option<String>,
    /// The private IMS identity [default: derived from the IMSI]
    #[arg(long, value_name = "USER@REALM")]
    impi: Option<String>,
    /// A public IMS identity; repeat for more [default: derived from the MSISDN or IMSI]
    #[arg(long, value_name = "URI")]
    impu: Vec<String>,
    /// Add this many, with consecutive IMSIs and MSISDNs and the same keys
    #[arg(long, default_value_t = 1, conflicts_with_all = ["impi", "impu"])]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    count: u64,
    /// Change the given values of a subscriber that exists
    #[arg(long)]
    replace: bool,
}

impl Add {
    pub async fn run(self, client: &Client) -> Result<String, RoleError> {
        let options = SaveOptions { replace: self.replace, dry_run: false };
        let rows = self.into_rows()?;
        let verdict = save::save(client, &rows, options).await?;
        let changes = verdict.map_err(|problems| save::list(problems.into_iter().map(|(_, text)| text)))?;
        let imsi = rows[0].form.get(Field::Imsi);
        match changes[..] {
            [Change::Added] => Ok(format!("added {imsi}")),
            [_] if options.replace => Ok(format!("replaced {imsi}")),
            [_] => Err(format!("subscriber {imsi} exists already, with these values").into()),
            _ => Ok(save::summary(&changes)),
        }
    }

    fn into_rows(self) -> Result<Vec<Row>, String> {
        let list = |items: Vec<String>| (!items.is_empty()).then(|| items.join(" "));
        let given = [
            (Field::Imsi, self.imsi.or(self.imsi_option)),
            (Field::K, self.k),
            (Field::Opc, self.opc),
            (Field::Op, self.op),
            (Field::Msisdn, self.msisdn),
            (Field::Name, self.name),
            (Field::Apn, list(self.apn)),
            (Field::UplinkMbps, self.uplink_mbps),
            (Field::DownlinkMbps, self.downlink_mbps),
            (Field::Amf, self.amf),
            (Field::Sqn, self.sqn),
            (Field::Impi, self.impi),
            (Field::Impu, list(self.impu)),
        ];
        let form = Form(given.into_iter().filter_map(|(field, text)| Some((field, text?))).collect());
        let first = form.parse()?.profile;
        let row = |step| {
            let mut form = form.clone();
            form.0.insert(Field::Imsi, count_on(&first.imsi, step)?);
            if let Some(msisdn) = &first.msisdn {
                form.0.insert(Field::Msisdn, count_on(msisdn, step)?);
            }
            Ok(Row { line: step + 1, form })
        };
        (0..self.count).map(row).collect()
    }
}

/// The number `step` after `digits`, of the same length.
fn count_on(digits: &str, step: u64) -> Result<String, String> {
    let width = digits.len();
    let next = digits.parse::<u64>().map(|first| format!("{:0width$}", first + step)).ok();
    next.filter(|next| next.len() == width)
        .ok_or_else(|| format!("--count runs out of digits after {digits}"))
}
