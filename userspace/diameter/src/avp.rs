//! Attribute-value pairs (RFC 6733 section 4).

use std::fmt;
use std::net::IpAddr;

use bytes::{Buf, BufMut, Bytes, BytesMut};

use crate::{Fault, Outcome, dictionary};

const FLAG_VENDOR: u8 = 0x80;
const FLAG_MANDATORY: u8 = 0x40;

/// The format of an AVP's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Unsigned32 or Enumerated.
    U32,
    /// UTF8String or DiameterIdentity.
    Text,
    /// OctetString or Address.
    Octets,
    /// An OctetString of exactly this length.
    Fixed(usize),
    /// More AVPs.
    Group,
}

/// An entry of the [`dictionary`], which also builds AVPs of its kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Definition {
    /// The constant's name.
    pub(crate) constant: &'static str,
    /// The AVP code.
    pub code: u32,
    /// The vendor, or 0 for the IETF.
    pub vendor: u32,
    /// Whether a sender sets the M bit.
    pub mandatory: bool,
    /// The format of the data.
    pub kind: Kind,
}

impl Definition {
    /// An AVP that holds these bytes, or this text.
    pub fn bytes(self, data: impl AsRef<[u8]>) -> Avp {
        self.holding(Bytes::copy_from_slice(data.as_ref()))
    }

    /// An AVP that holds this number.
    pub fn u32(self, value: u32) -> Avp {
        self.bytes(value.to_be_bytes())
    }

    /// An AVP that holds this address.
    pub fn address(self, address: IpAddr) -> Avp {
        match address.to_canonical() {
            IpAddr::V4(address) => self.bytes([&[0, 1][..], &address.octets()].concat()),
            IpAddr::V6(address) => self.bytes([&[0, 2][..], &address.octets()].concat()),
        }
    }

    /// An AVP that holds these AVPs.
    pub fn group(self, members: impl IntoIterator<Item = Avp>) -> Avp {
        let mut data = BytesMut::new();
        members.into_iter().for_each(|member| member.encode(&mut data));
        self.holding(data.freeze())
    }

    /// What Failed-AVP holds for an AVP that is missing or cut short: zeroes of the least length.
    fn example(self) -> Avp {
        let length = match self.kind {
            Kind::U32 => 4,
            Kind::Fixed(length) => length,
            Kind::Text | Kind::Octets | Kind::Group => 0,
        };
        self.bytes(vec![0; length])
    }

    /// The fault of a message that lacks this AVP.
    pub fn missing(self) -> Fault {
        Fault::new(Outcome::MISSING_AVP, format!("{self} is missing")).blaming(self.example())
    }

    fn holding(self, data: Bytes) -> Avp {
        Avp { code: self.code, vendor: self.vendor, mandatory: self.mandatory, data }
    }
}

impl fmt::Display for Definition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.constant.replace('_', "-"), self.code)
    }
}

/// One AVP. A group's members are decoded on demand, so nesting costs no stack.
#[derive(Clone, PartialEq, Eq)]
pub struct Avp {
    /// The AVP code.
    pub code: u32,
    /// The vendor, or 0 for the IETF.
    pub vendor: u32,
    /// The M bit.
    pub mandatory: bool,
    /// The data, without padding.
    pub data: Bytes,
}

/// Leaves out the data, which may be a session key.
impl fmt::Debug for Avp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} bytes", self.name(), self.data.len())
    }
}

impl Avp {
    /// The dictionary's entry for this AVP.
    pub fn definition(&self) -> Option<Definition> {
        dictionary::ALL.iter().copied().find(|definition| self.is(*definition))
    }

    /// The data as a number.
    pub fn u32(&self) -> Result<u32, Fault> {
        self.array().map(u32::from_be_bytes)
    }

    /// The data, which must have exactly `N` bytes.
    pub fn array<const N: usize>(&self) -> Result<[u8; N], Fault> {
        let wrong = |_| self.bad_length(&format!("has {} bytes of data, not {N}", self.data.len()));
        self.data[..].try_into().map_err(wrong)
    }

    /// The data as text.
    pub fn text(&self) -> Result<&str, Fault> {
        str::from_utf8(&self.data).map_err(|_| self.invalid("is not UTF-8"))
    }

    /// The data as a host name, a realm or a URI: 1 to 255 visible ASCII characters.
    pub fn name_text(&self) -> Result<String, Fault> {
        if !(1..=255).contains(&self.data.len()) || !self.data.iter().all(u8::is_ascii_graphic) {
            return Err(self.invalid("must be 1 to 255 visible ASCII characters"));
        }
        self.text().map(str::to_owned)
    }

    /// The members of a grouped AVP.
    pub fn group(&self) -> Result<Avps, Fault> {
        let mut members = Avps::default();
        members.decode(self.data.clone())?;
        Ok(members)
    }

    /// The fault of a message in which this AVP has a value that it may not have.
    pub fn invalid(&self, complaint: &str) -> Fault {
        self.fault(Outcome::INVALID_AVP_VALUE, complaint)
    }

    pub(crate) fn fault(&self, outcome: Outcome, complaint: &str) -> Fault {
        Fault::new(outcome, format!("{} {complaint}", self.name())).blaming(self.clone())
    }

    fn bad_length(&self, complaint: &str) -> Fault {
        let data = self.definition().map(|definition| definition.example().data).unwrap_or_default();
        Self { data, ..*self }.fault(Outcome::INVALID_AVP_LENGTH, complaint)
    }

    fn is(&self, definition: Definition) -> bool {
        (self.code, self.vendor) == (definition.code, definition.vendor)
    }

    fn name(&self) -> String {
        match self.definition() {
            Some(definition) => definition.to_string(),
            None => format!("AVP {} of vendor {}", self.code, self.vendor),
        }
    }

    pub(crate) fn encode(&self, out: &mut BytesMut) {
        let (vendor_flag, header) = if self.vendor == 0 { (0, 8) } else { (FLAG_VENDOR, 12) };
        out.put_u32(self.code);
        out.put_u8(vendor_flag | if self.mandatory { FLAG_MANDATORY } else { 0 });
        out.put_uint((header + self.data.len()) as u64, 3);
        if self.vendor != 0 {
            out.put_u32(self.vendor);
        }
        out.put_slice(&self.data);
        out.put_bytes(0, self.data.len().next_multiple_of(4) - self.data.len());
    }

    fn decode(input: &mut Bytes) -> Result<Self, Fault> {
        // A header that is cut short is read as if zeroes followed (RFC 6733 section 7.1.5).
        let mut padded = [0; 12];
        let present = input.len().min(padded.len());
        padded[..present].copy_from_slice(&input[..present]);
        let mut fields = &padded[..];
        let (code, flags, length) = (fields.get_u32(), fields.get_u8(), fields.get_uint(3) as usize);
        let (vendor, header) = if flags & FLAG_VENDOR == 0 { (0, 8) } else { (fields.get_u32(), 12) };
        let avp = Self { code, vendor, mandatory: flags & FLAG_MANDATORY != 0, data: Bytes::new() };
        if length < header || length > input.len() {
            let left = input.len();
            return Err(avp.bad_length(&format!("claims a length of {length}, with {left} bytes left")));
        }
        let data = input.slice(header..length);
        // Some stacks leave the last member of a group unpadded.
        input.advance(length.next_multiple_of(4).min(input.len()));
        Ok(Self { data, ..avp })
    }
}

/// The AVPs of a message or a group, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Avps(pub Vec<Avp>);

impl Avps {
    /// Every AVP of this kind.
    pub fn all(&self, definition: Definition) -> impl Iterator<Item = &Avp> {
        self.0.iter().filter(move |avp| avp.is(definition))
    }

    /// The AVP of this kind, which may occur once at most.
    pub fn optional(&self, definition: Definition) -> Result<Option<&Avp>, Fault> {
        let mut found = self.all(definition);
        match (found.next(), found.next()) {
            (_, Some(second)) => Err(second.fault(Outcome::AVP_OCCURS_TOO_MANY_TIMES, "occurs twice")),
            (first, None) => Ok(first),
        }
    }

    /// The AVP of this kind, which must occur exactly once.
    pub fn one(&self, definition: Definition) -> Result<&Avp, Fault> {
        self.optional(definition)?.ok_or_else(|| definition.missing())
    }

    /// The number in an optional AVP, or `default`.
    pub fn u32_or(&self, definition: Definition, default: u32) -> Result<u32, Fault> {
        self.optional(definition)?.map_or(Ok(default), Avp::u32)
    }

    /// Appends the AVPs in `input`. Those before a malformed one are kept, for the error answer.
    pub(crate) fn decode(&mut self, mut input: Bytes) -> Result<(), Fault> {
        while !input.is_empty() {
            self.0.push(Avp::decode(&mut input)?);
        }
        Ok(())
    }
}
