//! Attaches programs in two steps, so that a failure leaves the interfaces as they were.

use std::path::Path;

use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::tc::TcAttachOptions;
use aya::programs::{LinkOrder, Program, ProgramError, TcAttachType, XdpMode};

use crate::error::Cause;
use crate::object::KERNEL_REMEDY;
use crate::{Error, Interface, Object};

pub(crate) const LINK_PREFIX: &str = "link-";

/// One program on one interface.
#[derive(Clone, Debug)]
pub(crate) struct Site {
    pub program: &'static str,
    pub interface: Interface,
    pub egress: bool,
}

impl Site {
    pub fn ingress((program, interface): (&'static str, &Interface)) -> Self {
        Self { program, interface: interface.clone(), egress: false }
    }

    fn pin_name(&self) -> String {
        format!("{LINK_PREFIX}{}-{}", self.program, self.interface.index)
    }

    fn error(&self, cause: impl Into<Cause>) -> Error {
        let name = &self.interface.name;
        let error = Error::kernel(format!("attach {} to {name}", self.program), cause, KERNEL_REMEDY);
        if !self.program.starts_with("xdp") {
            return error;
        }
        let remedy = match error.errno() {
            Some(libc::EPERM) => return error,
            Some(libc::EBUSY | libc::EEXIST) => {
                format!(
                    "{name} has another XDP program (see `ip link show {name}`): remove it, or set hook = \"tcx\""
                )
            }
            Some(libc::ERANGE) => {
                format!("the MTU of {name} or its peer is too large for XDP: lower it, or set hook = \"tcx\"")
            }
            _ => format!("the driver of {name} does not run XDP as it is set up: set hook = \"tcx\""),
        };
        error.with_remedy(remedy)
    }
}

/// Programs that are ready to take over. Dropping this detaches those that were attached for it.
#[derive(Debug)]
pub struct Attachment {
    /// Sites with no link yet have one here. The others still run the last daemon's program.
    sites: Vec<(Site, Option<FdLink>)>,
}

impl Object {
    /// Does everything that is likely to fail.
    pub(crate) fn prepare(&mut self, sites: Vec<Site>) -> Result<Attachment, Error> {
        for site in &sites {
            self.load(site.program)?;
        }
        let mut prepared = Vec::new();
        for site in sites {
            let is_pinned = self.pins.as_ref().is_some_and(|pins| pins.path(&site.pin_name()).exists());
            let link = if is_pinned { None } else { Some(self.attach(&site)?) };
            prepared.push((site, link));
        }
        Ok(Attachment { sites: prepared })
    }

    /// Puts the programs in service, pins their links, and removes every pin that they do not need.
    pub fn commit(&mut self, attachment: Attachment) -> Result<(), Error> {
        let Some(pins) = self.pins.clone() else {
            return Err(Error::new(
                "pin the programs",
                "they were loaded with no pins",
                "load them with a run_dir",
            ));
        };
        let mut needed = self.map_pins.clone();
        for (site, link) in attachment.sites {
            let path = pins.path(&site.pin_name());
            let link = match link {
                Some(link) => Some(link),
                None => match self.replace(&site, &path) {
                    Ok(()) => None,
                    // The interface was deleted, and another has its number.
                    Err(_) => {
                        pins.keep_only(|name| name != site.pin_name())?;
                        Some(self.attach(&site)?)
                    }
                },
            };
            if let Some(link) = link {
                link.pin(&path).map_err(|error| site.error(error))?;
            }
            needed.push(site.pin_name());
        }
        pins.keep_only(|name| needed.iter().any(|each| each == name))
    }

    fn attach(&mut self, site: &Site) -> Result<FdLink, Error> {
        let attach = |program: &mut Program| -> Result<FdLink, Cause> {
            match program {
                Program::Xdp(program) => {
                    let id = program.attach_to_if_index(site.interface.index, XdpMode::Driver)?;
                    Ok(program.take_link(id)?.try_into()?)
                }
                Program::SchedClassifier(program) => {
                    // Nearest the wire, where other programs' changes are undone or not yet made.
                    let (direction, order) = if site.egress {
                        (TcAttachType::Egress, LinkOrder::last())
                    } else {
                        (TcAttachType::Ingress, LinkOrder::first())
                    };
                    let id = program.attach_with_options(
                        &site.interface.name,
                        direction,
                        TcAttachOptions::TcxOrder(order),
                    )?;
                    Ok(program.take_link(id)?.try_into()?)
                }
                _ => Err(ProgramError::UnexpectedProgramType.into()),
            }
        };
        attach(self.load(site.program)?).map_err(|error| site.error(error))
    }

    /// Swaps the program of a pinned link, with no moment in which a packet meets neither.
    fn replace(&mut self, site: &Site, pin: &Path) -> Result<(), Cause> {
        let old = FdLink::from(PinnedLink::from_pin(pin)?);
        // Only the pin may hold the link, or removing the pin would not detach it.
        match self.ebpf.program_mut(site.program) {
            Some(Program::Xdp(program)) => {
                let id = program.attach_to_link(old.try_into()?)?;
                Ok(program.take_link(id).map(drop)?)
            }
            Some(Program::SchedClassifier(program)) => {
                let id = program.attach_to_link(old.try_into()?)?;
                Ok(program.take_link(id).map(drop)?)
            }
            _ => Err(ProgramError::UnexpectedProgramType.into()),
        }
    }
}
