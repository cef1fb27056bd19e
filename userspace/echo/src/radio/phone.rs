//! An emulated phone's SIM and NAS layer.

use std::net::Ipv4Addr;

use oxirush_nas::nas_eps::{self as eps, NasEmmMessage as Emm, NasEpsMessage, NasEsmMessage};
use oxirush_security::Rand;
use oxirush_security::milenage::{Amf, K, Milenage, Opc, Sqn};

use super::{Due, Failure, Procedure, require};
use crate::nas::{self, Direction, Guti, Header, NO_KEY, Security, lv, lve};
use crate::values::{Endpoint, Imsi, Plmn, to_tbcd};

/// EEA0 to EEA2, and EIA1 and EIA2.
const ALGORITHMS: [u8; 2] = [0xe0, 0x60];
const ASK_FOR_IPV4: [u8; 4] = [0x02, 1, 0xd0, 0x11];
const TAKE_BEARER_5: [u8; 3] = [0x52, 0, 0xc2];

/// SIMs of the test network 001/01, with consecutive IMSIs and the same keys.
#[derive(Clone, Copy)]
pub struct Sims {
    /// The first IMSI.
    pub first: Imsi,
    /// How many.
    pub count: u32,
    /// The subscriber key.
    pub k: u128,
    /// The operator's key.
    pub opc: u128,
}

/// Where a phone stands between procedures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Not attached.
    Detached,
    /// Attached, with no connection.
    Idle,
    /// Attached and connected.
    Connected,
}

pub struct Phone {
    sims: Sims,
    pub imsi: Imsi,
    pub enb: usize,
    pub is_registered: bool,
    /// The core has answered something that the phone sent after the Attach Complete.
    is_established: bool,
    /// The core has answered the last message that the phone sent.
    pub is_confirmed: bool,
    pub procedure: Option<Procedure>,
    /// The messages that its procedure still lacks.
    pub awaited: usize,
    pub connection: Option<u32>,
    /// The other connection of a handover.
    pub other: Option<u32>,
    pub intruders: Vec<u32>,
    pub guti: Option<Guti>,
    pub address: Option<Ipv4Addr>,
    pub uplink: Option<Endpoint>,
    security: Option<Security>,
    offered: Option<[u8; 32]>,
    /// KeNB, and then the latest NH.
    pub key: [u8; 32],
    ncc: u8,
}

impl Sims {
    /// The vector for a challenge with this sequence number and AMF.
    pub(crate) fn vector(self, rand: [u8; 16], sqn: [u8; 6], amf: [u8; 2]) -> holdline_diameter::s6a::Vector {
        let milenage = Milenage::new(&K::new(&self.k.to_be_bytes()), &Opc::new(&self.opc.to_be_bytes()));
        let vector = milenage.authentication_vector(&Rand::new(&rand), &Sqn::new(&sqn), &Amf::new(&amf));
        let network = oxirush_security::Plmn::from_nas_octets(Plmn::TEST.nas()).expect("001/01 is a PLMN");
        let kasme =
            *oxirush_security::nas_eps::derive_kasme(vector.ck(), vector.ik(), network, vector.autn())
                .as_octets();
        holdline_diameter::s6a::Vector {
            rand,
            xres: vector.xres().as_octets().to_vec(),
            autn: *vector.autn().as_octets(),
            kasme,
        }
    }
}

impl Phone {
    pub fn new(sims: Sims, index: u32) -> Self {
        Self {
            sims,
            imsi: sims.first.plus(index),
            enb: 0,
            is_registered: false,
            is_established: false,
            is_confirmed: true,
            procedure: None,
            awaited: 0,
            connection: None,
            other: None,
            intruders: Vec::new(),
            guti: None,
            address: None,
            uplink: None,
            security: None,
            offered: None,
            key: [0; 32],
            ncc: 0,
        }
    }

    pub fn state(&self) -> State {
        match (self.is_registered, self.connection) {
            (false, _) => State::Detached,
            (true, None) => State::Idle,
            (true, Some(_)) => State::Connected,
        }
    }

    fn imsi_identity(&self) -> Vec<u8> {
        let digits = self.imsi.to_string();
        to_tbcd([(digits.len() as u8 % 2) << 3 | 1].into_iter().chain(digits.bytes()))
    }

    /// An EMM request that has the key set identifier, half an octet of `kind`, an identity and `rest`.
    fn request(&mut self, message_type: u8, kind: u8, rest: &[u8]) -> Vec<u8> {
        let ksi = self.security.as_ref().map_or(NO_KEY, |security| security.ksi);
        let identity = self.guti.map_or_else(|| self.imsi_identity(), Guti::octets);
        let header = if self.connection.is_some() { Header::Ciphered } else { Header::Signed };
        self.protect(&[&[0x07, message_type, ksi << 4 | kind][..], &lv(&identity), rest].concat(), header)
    }

    fn protect(&mut self, plain: &[u8], header: Header) -> Vec<u8> {
        self.security
            .as_mut()
            .map_or_else(|| plain.to_vec(), |security| security.protect(plain, header, Direction::Uplink))
    }

    pub fn attach_request(&mut self) -> Vec<u8> {
        self.request(0x41, 1, &[lv(&ALGORITHMS), lve(&ASK_FOR_IPV4)].concat())
    }

    pub fn update_request(&mut self) -> Vec<u8> {
        self.request(0x48, 0, &[0x57, 2, 0x20, 0])
    }

    pub fn detach_request(&mut self, switch_off: bool) -> Vec<u8> {
        self.is_established = false;
        self.request(0x45, u8::from(switch_off) << 3 | 1, &[])
    }

    pub fn service_request(&mut self) -> Result<Vec<u8>, Failure> {
        self.security
            .as_mut()
            .map(Security::service_request)
            .ok_or_else(|| Failure("the phone has no keys".into()))
    }

    pub fn derive_key(&mut self) {
        self.is_established |= self.is_registered && self.procedure != Some(Procedure::Detach);
        (self.key, self.ncc) = (self.security.as_ref().map(Security::kenb).unwrap_or_default(), 0);
    }

    pub fn check_next_hop(&mut self, ncc: u8, nh: &[u8]) -> Result<(), Failure> {
        require(ncc != self.ncc && ncc < 8, "the NCC has not moved on")?;
        while self.ncc != ncc {
            self.key =
                self.security.as_ref().map(|security| security.next_hop(&self.key)).unwrap_or_default();
            self.ncc = (self.ncc + 1) % 8;
        }
        require(nh == self.key, "the NH is wrong")
    }

    fn open(&mut self, pdu: &[u8]) -> Result<Emm, Failure> {
        if let (&[0x37, _, _, _, _, _, _, _, algorithms, ksi, ..], Some(kasme)) = (pdu, self.offered) {
            (self.security, self.offered) =
                (Some(Security::new(ksi & 7, kasme, algorithms >> 4 & 7, algorithms & 7)), None);
        }
        let opened = match &mut self.security {
            Some(security) if nas::unverified(pdu) != pdu => security.open(pdu, Direction::Downlink),
            _ => Some(pdu.to_vec()),
        };
        let plain =
            opened.ok_or_else(|| Failure("the NAS MAC is wrong, or the count has been used".into()))?;
        match NasEpsMessage::decode_with_direction(&plain, eps::Direction::Downlink) {
            Ok(NasEpsMessage::Emm(_, message)) => Ok(message),
            other => Err(Failure(format!("unexpected {other:?}"))),
        }
    }

    /// What a NAS message is, unless an identity request, and the answer to it.
    pub(super) fn hear(&mut self, pdu: &[u8]) -> Result<(Option<Due>, Option<Vec<u8>>), Failure> {
        Ok(match self.open(pdu)? {
            Emm::IdentityRequest(_) => (None, Some([&[0x07, 0x56][..], &lv(&self.imsi_identity())].concat())),
            Emm::AuthenticationRequest(request) => {
                let (rand, autn) = (
                    &request.authentication_parameter_rand.value,
                    &request.authentication_parameter_autn.value,
                );
                (
                    Some(Due::Challenge),
                    Some([&[0x07, 0x53][..], &lv(&self.authenticate(&rand[..], autn)?)].concat()),
                )
            }
            Emm::SecurityModeCommand(_) => {
                let complete = self.protect(&[0x07, 0x5e], Header::CipheredNew);
                self.derive_key();
                (Some(Due::SecurityMode), Some(complete))
            }
            Emm::AttachAccept(accept) => {
                self.guti = accept.guti.as_ref().and_then(|guti| Guti::parse(&guti.value));
                let offer = NasEpsMessage::decode_with_direction(
                    &accept.esm_message_container.value,
                    eps::Direction::Downlink,
                );
                let Ok(NasEpsMessage::Esm(_, NasEsmMessage::ActivateDefaultEpsBearerContextRequest(offer))) =
                    offer
                else {
                    return Err(Failure("the accept offers no bearer".into()));
                };
                (self.address, self.is_registered) =
                    (offer.pdn_address.value.last_chunk::<4>().copied().map(Ipv4Addr::from), true);
                let complete = [&[0x07, 0x43][..], &lve(&TAKE_BEARER_5)].concat();
                (Some(Due::AttachAccept), Some(self.protect(&complete, Header::Ciphered)))
            }
            Emm::TrackingAreaUpdateAccept(_) => {
                self.is_confirmed = true;
                (Some(Due::UpdateAccept), None)
            }
            Emm::DetachAccept(_) => {
                self.is_registered = false;
                (Some(Due::DetachAccept), None)
            }
            Emm::ServiceReject(_) => (Some(Due::ServiceReject), None),
            other => return Err(Failure(format!("unexpected {}", NasEpsMessage::new_emm(other)))),
        })
    }

    /// Gives RES. It takes any sequence number.
    fn authenticate(&mut self, rand: &[u8], autn: &[u8]) -> Result<Vec<u8>, Failure> {
        let (Some(&rand), Some(&[hidden @ .., high, low])) = (rand.first_chunk(), autn.first_chunk::<8>())
        else {
            return Err(Failure("the challenge is too short".into()));
        };
        let anonymity_key = self.sims.vector(rand, [0; 6], [high, low]).autn;
        let vector = self.sims.vector(
            rand,
            std::array::from_fn(|index| hidden[index] ^ anonymity_key[index]),
            [high, low],
        );
        require(vector.autn == autn, "the network's MAC is wrong")?;
        self.offered = Some(vector.kasme);
        Ok(vector.xres)
    }

    /// Loses its connection, and if it cannot know whether it is attached, all that it knew.
    #[cfg(test)]
    pub fn cut_off(&mut self) {
        (self.connection, self.other, self.procedure, self.awaited, self.is_confirmed) =
            (None, None, None, 0, false);
        if !self.is_established {
            (self.is_registered, self.guti, self.security) = (false, None, None);
        }
    }
}
