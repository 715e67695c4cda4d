//! The AVP header (RFC 6733 4.1), and lists of AVPs. Groups are parsed only when asked for.

use bytes::Bytes;

use super::dictionary::{self, Definition, Format};
use super::{Fault, Field, ResultCode, Value};

/// How deep Grouped AVPs may lie within each other. MB2-C needs three levels.
pub const MAX_NESTING: usize = 8;

const FLAG_VENDOR: u8 = 0x80;
const FLAG_MANDATORY: u8 = 0x40;
const SHORT_HEADER_LEN: usize = 8;
const VENDOR_HEADER_LEN: usize = 12;

/// One attribute-value pair.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Avp {
    code: u32,
    flags: u8,
    vendor: u32,
    data: Bytes,
}

impl Avp {
    pub(crate) fn new(definition: &Definition, value: &impl Value) -> Self {
        let mut data = Vec::new();
        value.encode(&mut data);
        let flag = |set, flag| if set { flag } else { 0 };
        Self {
            code: definition.code,
            flags: flag(definition.vendor != 0, FLAG_VENDOR)
                | flag(definition.mandatory, FLAG_MANDATORY),
            vendor: definition.vendor,
            data: data.into(),
        }
    }

    /// The AVP's code.
    pub fn code(&self) -> u32 {
        self.code
    }

    /// The vendor, or 0 for the IETF.
    pub fn vendor(&self) -> u32 {
        self.vendor
    }

    /// The value, without padding.
    pub fn data(&self) -> &Bytes {
        &self.data
    }

    pub(crate) fn is(&self, definition: &Definition) -> bool {
        self.code == definition.code && self.vendor == definition.vendor
    }

    pub(crate) fn name(&self) -> String {
        match self.definition() {
            Some(definition) => definition.name.to_owned(),
            None => format!("AVP {} of vendor {}", self.code, self.vendor),
        }
    }

    /// The same header over the least zeros that its format allows, as Failed-AVP shows an AVP
    /// whose value cannot be copied (RFC 6733 7.1.5, 7.5).
    pub(crate) fn emptied(&self) -> Self {
        let len = self.definition().map_or(0, |known| known.format.min_len());
        Self {
            data: vec![0; len].into(),
            ..*self
        }
    }

    fn definition(&self) -> Option<&'static Definition> {
        dictionary::find(self.vendor, self.code)
    }

    fn header_len(&self) -> usize {
        match self.flags & FLAG_VENDOR {
            0 => SHORT_HEADER_LEN,
            _ => VENDOR_HEADER_LEN,
        }
    }

    /// Takes the AVP at the front of `rest`. The last one of a group may lack its padding.
    fn take(rest: &mut Bytes) -> Result<Self, Fault> {
        let mut header = [0; VENDOR_HEADER_LEN];
        let present = rest.len().min(VENDOR_HEADER_LEN);
        header[..present].copy_from_slice(&rest[..present]);
        let [c0, c1, c2, c3, flags, l0, l1, l2, vendor @ ..] = header;
        let mut avp = Self {
            code: u32::from_be_bytes([c0, c1, c2, c3]),
            flags,
            vendor: match flags & FLAG_VENDOR {
                0 => 0,
                _ => u32::from_be_bytes(vendor),
            },
            data: Bytes::new(),
        };
        let len = u32::from_be_bytes([0, l0, l1, l2]) as usize;
        if !(avp.header_len()..=rest.len()).contains(&len) {
            return Err(Fault::invalid_length(&avp));
        }
        avp.data = rest.slice(avp.header_len()..len);
        *rest = rest.slice(len.next_multiple_of(4).min(rest.len())..);
        Ok(avp)
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        let len = self.header_len() + self.data.len();
        out.extend(self.code.to_be_bytes());
        out.push(self.flags);
        out.extend(&(len as u32).to_be_bytes()[1..]);
        if self.flags & FLAG_VENDOR != 0 {
            out.extend(self.vendor.to_be_bytes());
        }
        out.extend_from_slice(&self.data);
        out.resize(out.len() + len.next_multiple_of(4) - len, 0);
    }

    fn check(&self, depth: usize) -> Result<(), Fault> {
        match self.definition().map(|known| known.format) {
            None if self.flags & FLAG_MANDATORY != 0 => Err(Fault::about(
                ResultCode::AVP_UNSUPPORTED,
                self.clone(),
                "is mandatory but unknown",
            )),
            Some(Format::Grouped) if depth == MAX_NESTING => Err(Fault::about(
                ResultCode::INVALID_AVP_VALUE,
                self.emptied(),
                &format!("lies more than {MAX_NESTING} groups deep"),
            )),
            Some(Format::Grouped) => Avps::decode(&self.data)?
                .iter()
                .try_for_each(|member| member.check(depth + 1)),
            Some(Format::Fixed(len)) if len != self.data.len() => Err(Fault::invalid_length(self)),
            _ => Ok(()),
        }
    }
}

/// The AVPs of a message or a group, in their order.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Avps(Vec<Avp>);

impl Avps {
    /// Splits `data` into AVPs.
    pub fn decode(data: &Bytes) -> Result<Self, Fault> {
        let mut avps = Self::default();
        avps.read(data.clone())?;
        Ok(avps)
    }

    /// Appends the AVPs of `data`, up to the first broken one.
    pub(crate) fn read(&mut self, mut data: Bytes) -> Result<(), Fault> {
        while !data.is_empty() {
            self.0.push(Avp::take(&mut data)?);
        }
        Ok(())
    }

    /// Appends the wire form to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        self.0.iter().for_each(|avp| avp.write(out));
    }

    /// Looks at every level for unknown mandatory AVPs, wrong lengths and too deep nesting.
    pub fn check(&self) -> Result<(), Fault> {
        self.0.iter().try_for_each(|avp| avp.check(0))
    }

    /// Each AVP.
    pub fn iter(&self) -> impl Iterator<Item = &Avp> {
        self.0.iter()
    }

    pub(crate) fn all<'a>(&'a self, definition: &'a Definition) -> impl Iterator<Item = &'a Avp> {
        self.0.iter().filter(|avp| avp.is(definition))
    }

    pub(crate) fn get<F: Field>(&self, definition: &Definition) -> Result<F, Fault> {
        F::read(self, definition)
    }

    /// The value of an optional AVP, where a broken one is as good as none.
    pub(crate) fn peek<V: Value>(&self, definition: &Definition) -> Option<V> {
        V::decode(self.all(definition).next()?).ok()
    }

    pub(crate) fn with(mut self, definition: &Definition, field: &impl Field) -> Self {
        field.write(&mut self, definition);
        self
    }

    pub(crate) fn push(&mut self, avp: Avp) {
        self.0.push(avp);
    }

    pub(crate) fn then(mut self, more: Self) -> Self {
        self.0.extend(more.0);
        self
    }
}

impl FromIterator<Avp> for Avps {
    fn from_iter<I: IntoIterator<Item = Avp>>(avps: I) -> Self {
        Self(avps.into_iter().collect())
    }
}
