//! The demo's E2 nodes: cell sites whose phones come, ask for a handover and go, and which report KPM.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use holdline_e2ap::*;
use holdline_rft::{Error, Role};
use holdline_sctp::Association;

use super::E2;
use crate::cell_selector::{self, Decision, Event, Report};

const SELECTOR: FunctionId = FunctionId(1);
const KPM: FunctionId = FunctionId(2);
const CELLS: u32 = 3;
/// Between two reports of one site.
pub const INTERVAL: Duration = Duration::from_millis(10);
const REPORTS_PER_KPM: u32 = 100;

/// What all sites have seen.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub subscriptions: u64,
    pub sent: u64,
    pub answered: u64,
    pub by_backups: u64,
    pub slowest: Duration,
    /// How many phones are attached.
    pub phones: i64,
}

#[derive(Default)]
pub struct Ran {
    tally: Mutex<Tally>,
    /// The sites send no more reports.
    pub is_quiet: AtomicBool,
    /// They disconnect.
    pub is_over: AtomicBool,
}

struct Site<'a> {
    ran: &'a Ran,
    association: Association,
    subscriptions: BTreeMap<u16, RequestId>,
    /// When each was sent, by its number.
    waiting: BTreeMap<u32, Instant>,
    reports: u32,
}

impl Ran {
    pub fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs one site. Anything but a subscription, or one control for each report, is an error.
    pub async fn run_site(&self, number: u32) -> Result<(), Error> {
        let association = Association::connect(E2.into(), <_>::default()).await?;
        let mut site = Site {
            ran: self,
            association,
            subscriptions: BTreeMap::new(),
            waiting: BTreeMap::new(),
            reports: 0,
        };
        site.send(SetupRequest {
            transaction: TransactionId(0),
            node: NodeId::gnb(Plmn::from_digits("00101").ok_or("no PLMN")?, number),
            functions: vec![
                Function::new(SELECTOR, cell_selector::OID, b"")?,
                Function::new(KPM, kpm::OID_V3, b"")?,
            ]
            .into(),
            components: vec![Component::ng("amf")?].into(),
        })
        .await?;
        let mut clock = tokio::time::interval(INTERVAL);
        clock.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
        while !self.is_over.load(Ordering::Relaxed) {
            tokio::select! {
                received = site.association.recv() => site.receive(Message::decode(&received?.payload)?).await?,
                _ = clock.tick() => site.report().await?,
            }
        }
        Ok(())
    }
}

impl Site<'_> {
    async fn send(&self, message: impl Into<Message>) -> Result<(), Error> {
        let payload = message.into().encode()?;
        Ok(self.association.send(holdline_sctp::Message { stream: 0, ppid: PPID, payload }).await?)
    }

    async fn receive(&mut self, message: Message) -> Result<(), Error> {
        match message {
            Message::SetupResponse(_) => {}
            Message::SubscriptionRequest(SubscriptionRequest { request, function, .. }) => {
                self.subscriptions.insert(function.0, request);
                self.ran.tally().subscriptions += 1;
                let admitted = vec![Admitted::new(1)].into();
                self.send(SubscriptionResponse { request, function, admitted, not_admitted: None }).await?;
            }
            Message::ControlRequest(ControlRequest { call_process: Some(number), message, .. }) => {
                let sent = self
                    .waiting
                    .remove(&u32::from_be_bytes(number[..].try_into()?))
                    .ok_or("a report was answered twice")?;
                let decision = Decision::decode(&message).ok_or("a control request held no decision")?;
                let mut tally = self.ran.tally();
                tally.answered += 1;
                tally.by_backups += u64::from(decision.role == Role::Backup);
                tally.slowest = tally.slowest.max(sent.elapsed());
            }
            other => return Err(format!("an E2 node was sent {other:?}").into()),
        }
        Ok(())
    }

    async fn report(&mut self) -> Result<(), Error> {
        let Some(&request) =
            self.subscriptions.get(&SELECTOR.0).filter(|_| !self.ran.is_quiet.load(Ordering::Relaxed))
        else {
            return Ok(());
        };
        // Of each two phones that come, one asks for a handover and goes.
        let (number, ue) = (self.reports, self.reports / 4 * 2 + u32::from(!self.reports.is_multiple_of(4)));
        let measured = || (0..CELLS).map(|cell| (cell, -80 - ((ue + cell) % 7) as i16)).collect();
        let event = match number % 4 {
            0 | 1 => Event::Attach,
            2 => Event::Handover(measured()),
            _ => Event::Detach,
        };
        let report = Report { ue, cell: ue % CELLS, event };
        self.reports += 1;
        self.waiting.insert(number, Instant::now());
        {
            let mut tally = self.ran.tally();
            tally.sent += 1;
            tally.phones += i64::from(report.change().unwrap_or(0));
        }
        let indication = Indication {
            request,
            function: SELECTOR,
            action: 1,
            sequence: Some(number as u16),
            kind: IndicationType::Insert,
            header: vec![1],
            message: report.encode(),
            call_process: Some(number.to_be_bytes().into()),
        };
        if let Some(&request) =
            self.subscriptions.get(&KPM.0).filter(|_| number.is_multiple_of(REPORTS_PER_KPM))
        {
            let message = kpm::indication_message(&[("DRB.UEThpDl", 90 * ue), ("DRB.UEThpUl", 20 * ue)])?;
            let (header, kind) = (kpm::indication_header(0)?, IndicationType::Report);
            self.send(Indication {
                request,
                function: KPM,
                kind,
                header,
                message,
                call_process: None,
                ..indication.clone()
            })
            .await?;
        }
        self.send(indication).await
    }
}
