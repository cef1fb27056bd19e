//! E2SM-KPM v2.03 and v3: periodic measurements of a whole node (report style 1), or of each phone (style 4).

mod real;
mod types;
mod ue;

use std::fmt;

use types::*;

use crate::container::{from_aper, to_aper};
use crate::elements::printable;
use crate::{DecodeError, EncodeError};

/// The service model's object identifier.
pub const OID: &str = "1.3.6.1.4.1.53148.1.2.2.2";

/// The identifier that version 3 of the service model has.
pub const OID_V3: &str = "1.3.6.1.4.1.53148.1.3.2.2";

/// A measured value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value {
    /// A count.
    Integer(u32),
    /// Anything else.
    Real(f64),
    /// The node could not measure it.
    Missing,
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Integer(value) => value.fmt(f),
            Self::Real(value) => value.fmt(f),
            Self::Missing => f.write_str("-"),
        }
    }
}

/// What was measured in one granularity period.
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    /// The phone's id at the node, if the record is about one.
    pub ue: Option<u64>,
    /// Each value with its name. A node may leave the names out, and then the order is that of the subscription.
    pub values: Vec<(Option<String>, Value)>,
}

/// An event trigger that fires every `period_ms`.
pub fn event_trigger(period_ms: u32) -> Result<Vec<u8>, EncodeError> {
    to_aper(&EventTrigger { format: TriggerFormat::Periodic(Periodic { period_ms }) })
}

fn info(names: &[impl AsRef<str>]) -> Result<Vec<Info>, EncodeError> {
    let labels = vec![LabelItem { label: Label { no_label: Some(True::True), ..Label::default() } }];
    let item = |name: &str| Ok(Info { kind: Kind::Name(printable(name)?), labels: labels.clone() });
    names.iter().map(|name| item(name.as_ref())).collect()
}

/// The definition of a style 1 report of these measurements, such as `DRB.UEThpDl`.
pub fn node_action(names: &[impl AsRef<str>], period_ms: u32) -> Result<Vec<u8>, EncodeError> {
    let wanted = NodeAction { info: info(names)?, period_ms, cell: None };
    to_aper(&ActionDefinition { style: 1.into(), format: ActionFormat::Node(wanted) })
}

/// The definition of a style 4 report of these measurements, for each phone on slices of this service type.
pub fn ue_action(names: &[impl AsRef<str>], period_ms: u32, slice: u8) -> Result<Vec<u8>, EncodeError> {
    let value = Some(TestValue::Octets([slice].into()));
    let test = Test { kind: TestKind::Slice(True::True), comparison: Some(Comparison::Equal), value };
    let wanted = NodeAction { info: info(names)?, period_ms, cell: None };
    let format = ActionFormat::Matching(MatchingAction { conditions: vec![Condition { test }], wanted });
    to_aper(&ActionDefinition { style: 4.into(), format })
}

/// The version 3 header of an indication whose measurements began at `start`, an NTP timestamp.
pub fn indication_header(start: u64) -> Result<Vec<u8>, EncodeError> {
    let header =
        Header { start: start.to_be_bytes().into(), version: None, sender: None, kind: None, vendor: None };
    to_aper(&IndicationHeader { format: HeaderFormat::Plain(header) })
}

/// The message of an indication with one record of counts, as a node sends it.
pub fn indication_message(counts: &[(&str, u32)]) -> Result<Vec<u8>, EncodeError> {
    let (names, values): (Vec<_>, Vec<_>) =
        counts.iter().map(|&(name, count)| (name, Item::Integer(count))).unzip();
    let report =
        Report { data: vec![Data { values, incomplete: None }], info: Some(info(&names)?), period_ms: None };
    to_aper(&IndicationMessage { format: MessageFormat::Node(report) })
}

/// Reads the message of an indication, in format 1 or 3, or in FlexRIC's variant of format 3.
pub fn records(message: &[u8]) -> Result<Vec<Record>, DecodeError> {
    let format =
        from_aper(message).map(|standard: IndicationMessage| standard.format).or_else(
            |error| match from_aper(message) {
                Ok(FlexricMessage { format: FlexricFormat::PerUe(all) }) => Ok(MessageFormat::PerUe(all)),
                _ => Err(error),
            },
        );
    let reports = match format? {
        MessageFormat::Node(report) => vec![(None, report)],
        MessageFormat::PerUe(all) => {
            all.reports.into_iter().map(|each| (Some(each.ue.number()), each.report)).collect()
        }
        MessageFormat::Conditional(()) => {
            return Err(DecodeError::Syntax("KPM format 2 is not supported".into()));
        }
    };
    let mut records = Vec::new();
    for (ue, Report { data, info, .. }) in reports {
        // A measurement has one value for each of its labels.
        let names: Vec<_> =
            info.iter().flatten().flat_map(|each| each.labels.iter().map(|_| &each.kind)).collect();
        for Data { values, .. } in data {
            let named =
                |(index, item): (usize, &Item)| Ok((names.get(index).map(|kind| kind.name()), item.value()?));
            records
                .push(Record { ue, values: values.iter().enumerate().map(named).collect::<Result<_, _>>()? });
        }
    }
    Ok(records)
}

impl Kind {
    fn name(&self) -> String {
        match self {
            // Cut, since every record repeats it.
            Self::Name(name) => name.as_bytes().iter().take(150).map(|&byte| char::from(byte)).collect(),
            Self::Id(id) => format!("#{id}"),
        }
    }
}

impl Item {
    fn value(&self) -> Result<Value, DecodeError> {
        Ok(match self {
            Self::Integer(value) => Value::Integer(*value),
            Self::Real(octets) => {
                Value::Real(real::decode(octets).ok_or(DecodeError::Syntax("a faulty REAL".into()))?)
            }
            Self::Missing(()) => Value::Missing,
        })
    }
}
