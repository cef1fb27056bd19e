//! Protocol configuration options (TS 24.008 section 10.5.6.3): how a phone learns its DNS servers and MTU.

use std::net::Ipv4Addr;

use crate::nas::lv;

const PPP: u8 = 0x80;
const DNS: u16 = 0x000d;
const MTU: u16 = 0x0010;
const IPCP: u16 = 0x8021;
const PAP: u16 = 0xc023;
const CHAP: u16 = 0xc223;
const IPCP_DNS_OPTIONS: [u8; 2] = [0x81, 0x83];

/// The containers of a request, as far as they are whole.
fn containers(request: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    let mut rest = request.get(1..).unwrap_or_default();
    std::iter::from_fn(move || {
        let (&[high, low, length], after) = rest.split_first_chunk()?;
        let (content, after) = after.split_at_checked(length.into())?;
        rest = after;
        Some((u16::from_be_bytes([high, low]), content))
    })
}

fn ppp_packet(code: u8, id: u8, data: &[u8]) -> Vec<u8> {
    [&[code, id, 0, 4 + data.len() as u8], data].concat()
}

/// A Configure-Nak with the servers that a Configure-Request asked for (RFC 1877).
fn ipcp(id: u8, mut asked: &[u8], dns: &[Ipv4Addr]) -> Option<Vec<u8>> {
    let mut kinds = Vec::new();
    while let [kind, length @ 2..=255, ..] = *asked {
        kinds.push(kind);
        asked = asked.get(length.into()..).unwrap_or_default();
    }
    let given = IPCP_DNS_OPTIONS.into_iter().zip(dns).filter(|(kind, _)| kinds.contains(kind));
    let options: Vec<u8> =
        given.flat_map(|(kind, server)| [kind, 6].into_iter().chain(server.octets())).collect();
    (!options.is_empty()).then(|| ppp_packet(3, id, &options))
}

/// Answers each kind of container once. The SIM has authenticated the phone, so any password will do.
pub fn answer(request: &[u8], dns: &[Ipv4Addr], mtu: u16) -> Vec<u8> {
    let (mut answer, mut answered) = (vec![PPP], Vec::new());
    for (kind, content) in containers(request) {
        let contents = match (kind, content) {
            _ if answered.contains(&kind) => continue,
            (DNS, _) => dns.iter().map(|server| server.octets().to_vec()).collect(),
            (MTU, _) => vec![mtu.to_be_bytes().to_vec()],
            (IPCP, &[1, id, _, _, ref asked @ ..]) => ipcp(id, asked, dns).into_iter().collect(),
            (PAP, &[1, id, ..]) => vec![ppp_packet(2, id, &[0])],
            (CHAP, &[2, id, ..]) => vec![ppp_packet(3, id, &[])],
            _ => continue,
        };
        answered.push(kind);
        answer.extend(contents.iter().flat_map(|content| [&kind.to_be_bytes()[..], &lv(content)].concat()));
    }
    if answer.len() == 1 { Vec::new() } else { answer }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_request_gets_a_whole_answer_that_fits(
            parts in prop::collection::vec((prop::sample::select(vec![DNS, MTU, IPCP, PAP, CHAP, 3]), 0..4u8, any::<Vec<u8>>()), 0..40),
            cut: prop::sample::Index,
        ) {
            let container = |(kind, code, rest): &(u16, u8, Vec<u8>)| [&kind.to_be_bytes()[..], &lv(&[&[*code], &rest[..]].concat())].concat();
            let request: Vec<u8> = [PPP].into_iter().chain(parts.iter().flat_map(container)).collect();
            let answer = answer(&request[..=cut.index(request.len())], &[Ipv4Addr::LOCALHOST; 2], 1400);
            prop_assert!(answer.len() <= 251);
            prop_assert_eq!(containers(&answer).map(|(_, content)| 3 + content.len()).sum::<usize>(), answer.len().saturating_sub(1));
        }
    }
}
