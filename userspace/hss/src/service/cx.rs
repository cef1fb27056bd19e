//! Cx (TS 29.228 section 6).

use holdline_diameter::cx::{Assignment, Authorization, Request};
use holdline_diameter::dictionary::*;
use holdline_diameter::{Avp, Fault, Message, Outcome};
use oxirush_security::milenage::AuthenticationVector;

use super::{Served, Service, unknown};
use crate::records;
use crate::sqn::Domain;
use crate::subscriber::{Field, ImsIdentities, Registration, Subscriber, canonical_impi, canonical_impu};

const AKA_SCHEME: &str = "Digest-AKAv1-MD5";

impl Service {
    pub(super) async fn serve_cx(&self, message: &Message) -> Served {
        match Request::parse(message)? {
            Request::UserAuthorization { impi, impu, kind } => {
                let registration = self.registration(&self.identify(Some(&impi), &[impu]).await?).await?;
                Ok(match (kind, registration.scscf()) {
                    (Authorization::Capabilities, _) => (Outcome::SUCCESS, self.capabilities()),
                    (Authorization::Registration, None) => (Outcome::FIRST_REGISTRATION, self.capabilities()),
                    (Authorization::Registration, Some(scscf)) => at(Outcome::SUBSEQUENT_REGISTRATION, scscf),
                    (Authorization::Deregistration, Some(scscf)) => at(Outcome::SUCCESS, scscf),
                    (Authorization::Deregistration, None) => (Outcome::IDENTITY_NOT_REGISTERED, Vec::new()),
                })
            }
            Request::LocationInfo { impu, originating } => {
                Ok(match self.registration(&self.identify(None, &[impu]).await?).await? {
                    Registration::Registered(scscf) | Registration::Unregistered(scscf) => {
                        at(Outcome::SUCCESS, &scscf)
                    }
                    _ if !originating => (Outcome::IDENTITY_NOT_REGISTERED, Vec::new()),
                    Registration::Authenticating(scscf) => at(Outcome::SUCCESS, &scscf),
                    Registration::NotRegistered => (Outcome::UNREGISTERED_SERVICE, self.capabilities()),
                })
            }
            Request::ServerAssignment { impi, impus, server, kind, has_profile } => {
                let subscriber = self.identify(impi.as_deref(), &impus).await?;
                let key = records::registration(&subscriber.profile.imsi);
                if let Err(refusal) = self.records.update(&key, |state| assign(state, kind, &server)).await? {
                    return Ok(refusal);
                }
                let identities = self.identities(&subscriber);
                let mut body = vec![USER_NAME.bytes(&identities.impi)];
                let serves =
                    matches!(kind, Assignment::None | Assignment::Register | Assignment::UnregisteredUser);
                body.extend((serves && !has_profile).then(|| USER_DATA.bytes(identities.to_xml())));
                Ok((Outcome::SUCCESS, body))
            }
            Request::MultimediaAuth { impi, impu, server, scheme, vectors, resync, carriers } => {
                let subscriber = self.identify(Some(&impi), std::slice::from_ref(&impu)).await?;
                if scheme.is_some_and(|scheme| !scheme.eq_ignore_ascii_case(AKA_SCHEME)) {
                    let reason = format!("the only scheme is {AKA_SCHEME}");
                    return Err(Fault::new(Outcome::AUTH_SCHEME_NOT_SUPPORTED, reason));
                }
                let vectors = self.vectors(&subscriber, Domain::Ims, vectors, resync).await?;
                let key = records::registration(&subscriber.profile.imsi);
                self.records.update(&key, |state| authenticate_at(state, &server)).await?;
                let count = carriers.count.u32(vectors.len() as u32);
                let mut body = vec![USER_NAME.bytes(impi), PUBLIC_IDENTITY.bytes(impu), count];
                body.extend(vectors.iter().zip(1..).map(auth_data).map(|data| carriers.item.group(data)));
                Ok((Outcome::SUCCESS, body))
            }
        }
    }

    /// The one subscriber that all these identities belong to.
    async fn identify(&self, impi: Option<&str>, impus: &[String]) -> Result<Subscriber, Fault> {
        let private = impi.map(|impi| (Field::Impi, canonical_impi(impi)));
        let public = impus.iter().map(|impu| (Field::Impu, canonical_impu(impu)));
        let mut first = None;
        for (field, identity) in private.into_iter().chain(public).collect::<Vec<_>>() {
            let has_it = |subscriber: &Subscriber| match field {
                Field::Impi => self.identities(subscriber).impi == identity,
                _ => self.identities(subscriber).has_impu(&identity),
            };
            if first.as_ref().is_some_and(has_it) {
                continue;
            }
            let owner = self.records.find_in_ims(field, &identity, has_it).await?;
            if first.replace(owner.ok_or_else(|| unknown(&identity))?).is_some() {
                let reason = format!("{identity} belongs to another subscriber");
                return Err(Fault::new(Outcome::IDENTITIES_DONT_MATCH, reason));
            }
        }
        first.ok_or_else(|| USER_NAME.missing())
    }

    fn identities(&self, subscriber: &Subscriber) -> ImsIdentities {
        ImsIdentities::of(&subscriber.profile, self.config().mnc_digits)
    }

    async fn registration(&self, subscriber: &Subscriber) -> Result<Registration, Fault> {
        Ok(self.records.get(&records::registration(&subscriber.profile.imsi)).await?.unwrap_or_default())
    }

    /// With none, the I-CSCF may choose any S-CSCF that it knows.
    fn capabilities(&self) -> Vec<Avp> {
        let names: Vec<_> = self.config().scscfs.iter().map(|uri| SERVER_NAME.bytes(uri)).collect();
        if names.is_empty() { names } else { vec![SERVER_CAPABILITIES.group(names)] }
    }
}

fn at(outcome: Outcome, scscf: &str) -> (Outcome, Vec<Avp>) {
    (outcome, vec![SERVER_NAME.bytes(scscf)])
}

/// Section 6.1.2.1. An S-CSCF takes a user from another only by authenticating it (section 8.1).
fn assign(state: &mut Registration, kind: Assignment, server: &str) -> Result<(), (Outcome, Vec<Avp>)> {
    let other = state.scscf().filter(|assigned| !assigned.eq_ignore_ascii_case(server));
    *state = match (kind, other) {
        (Assignment::None, _) if other.is_some() || state.scscf().is_none() => {
            let reason = ERROR_MESSAGE.bytes("the user is not assigned to this S-CSCF");
            return Err((Outcome::UNABLE_TO_COMPLY, vec![reason]));
        }
        (_, Some(other)) => return Err(at(Outcome::IDENTITY_ALREADY_REGISTERED, other)),
        (Assignment::Register, _) => Registration::Registered(server.to_owned()),
        (Assignment::UnregisteredUser | Assignment::DeregisterKeepingServer, _) => {
            Registration::Unregistered(server.to_owned())
        }
        (Assignment::Deregister, _) => Registration::NotRegistered,
        (Assignment::AuthenticationFailed, _) if matches!(state, Registration::Authenticating(_)) => {
            Registration::NotRegistered
        }
        (Assignment::AuthenticationFailed | Assignment::None, _) => return Ok(()),
    };
    Ok(())
}

/// Section 6.3.1: the S-CSCF that authenticates is the assigned one from then on.
fn authenticate_at(state: &mut Registration, server: &str) {
    match state {
        Registration::Registered(scscf) | Registration::Unregistered(scscf) => server.clone_into(scscf),
        _ => *state = Registration::Authenticating(server.to_owned()),
    }
}

fn auth_data((vector, number): (&AuthenticationVector, u32)) -> [Avp; 6] {
    [
        SIP_ITEM_NUMBER.u32(number),
        SIP_AUTHENTICATION_SCHEME.bytes(AKA_SCHEME),
        SIP_AUTHENTICATE.bytes([*vector.rand().as_octets(), *vector.autn().as_octets()].concat()),
        SIP_AUTHORIZATION.bytes(vector.xres().as_octets()),
        CONFIDENTIALITY_KEY.bytes(vector.ck().as_octets()),
        INTEGRITY_KEY.bytes(vector.ik().as_octets()),
    ]
}
