//! The data formats of RFC 6733 4.2 and 4.3.

use std::net::IpAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;

use super::dictionary::Definition;
use super::{Avp, Avps, Fault, ResultCode};

/// A typed view of the AVPs of a message or a group. AVPs that it does not know are skipped.
pub trait Group: Sized {
    /// Reads the members.
    fn from_avps(avps: &Avps) -> Result<Self, Fault>;

    /// Writes the members.
    fn to_avps(&self) -> Avps;
}

/// What one AVP can hold.
pub(crate) trait Value: Sized {
    fn decode(avp: &Avp) -> Result<Self, Fault>;
    fn encode(&self, out: &mut Vec<u8>);
}

/// A value together with how often its AVP may occur.
pub(crate) trait Field: Sized {
    fn read(avps: &Avps, definition: &Definition) -> Result<Self, Fault>;
    fn write(&self, avps: &mut Avps, definition: &Definition);
}

impl<V: Value> Field for V {
    fn read(avps: &Avps, definition: &Definition) -> Result<Self, Fault> {
        Option::<V>::read(avps, definition)?.ok_or_else(|| Fault::missing(definition))
    }

    fn write(&self, avps: &mut Avps, definition: &Definition) {
        avps.push(Avp::new(definition, self));
    }
}

impl<V: Value> Field for Option<V> {
    fn read(avps: &Avps, definition: &Definition) -> Result<Self, Fault> {
        let mut found = avps.all(definition);
        match (found.next(), found.next()) {
            (first, None) => first.map(V::decode).transpose(),
            (_, Some(second)) => Err(Fault::about(
                ResultCode::AVP_OCCURS_TOO_MANY_TIMES,
                second.clone(),
                "may occur only once",
            )),
        }
    }

    fn write(&self, avps: &mut Avps, definition: &Definition) {
        self.iter().for_each(|value| value.write(avps, definition));
    }
}

impl<V: Value> Field for Vec<V> {
    fn read(avps: &Avps, definition: &Definition) -> Result<Self, Fault> {
        avps.all(definition).map(V::decode).collect()
    }

    fn write(&self, avps: &mut Avps, definition: &Definition) {
        self.iter().for_each(|value| value.write(avps, definition));
    }
}

impl<const N: usize> Value for [u8; N] {
    fn decode(avp: &Avp) -> Result<Self, Fault> {
        avp.data()[..]
            .try_into()
            .map_err(|_| Fault::invalid_length(avp))
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self);
    }
}

macro_rules! big_endian {
    ($($number:ty),*) => {$(
        impl Value for $number {
            fn decode(avp: &Avp) -> Result<Self, Fault> {
                Value::decode(avp).map(Self::from_be_bytes)
            }

            fn encode(&self, out: &mut Vec<u8>) {
                out.extend(self.to_be_bytes());
            }
        }
    )*};
}

big_endian!(u8, u16, u32, u64, f32);

impl Value for Bytes {
    fn decode(avp: &Avp) -> Result<Self, Fault> {
        Ok(avp.data().clone())
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }
}

impl Value for String {
    fn decode(avp: &Avp) -> Result<Self, Fault> {
        Self::from_utf8(avp.data().to_vec()).map_err(|_| Fault::invalid_value(avp, "is not UTF-8"))
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.as_bytes());
    }
}

impl Value for Avps {
    fn decode(avp: &Avp) -> Result<Self, Fault> {
        Self::decode(avp.data())
    }

    fn encode(&self, out: &mut Vec<u8>) {
        Self::encode(self, out);
    }
}

const FAMILY_IPV4: [u8; 2] = [0, 1];
const FAMILY_IPV6: [u8; 2] = [0, 2];

fn address_of(octets: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
    v4.or(<[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
}

impl Value for IpAddr {
    fn decode(avp: &Avp) -> Result<Self, Fault> {
        let parts = avp.data().split_first_chunk();
        match parts.and_then(|(family, octets)| Some((*family, address_of(octets)?))) {
            Some((FAMILY_IPV4, address @ Self::V4(_)) | (FAMILY_IPV6, address @ Self::V6(_))) => {
                Ok(address)
            }
            _ => Err(Fault::invalid_value(avp, "is no IPv4 or IPv6 address")),
        }
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(if self.is_ipv4() {
            FAMILY_IPV4
        } else {
            FAMILY_IPV6
        });
        BareAddress(*self).encode(out);
    }
}

/// An address without the family in front, as SGmb writes them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BareAddress(pub IpAddr);

impl Value for BareAddress {
    fn decode(avp: &Avp) -> Result<Self, Fault> {
        // TS 29.061 says only "OctetString", so some senders put the family in front.
        address_of(avp.data())
            .map_or_else(|| IpAddr::decode(avp), Ok)
            .map(Self)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        match self.0 {
            IpAddr::V4(address) => out.extend(address.octets()),
            IpAddr::V6(address) => out.extend(address.octets()),
        }
    }
}

const SECONDS_1900_TO_1970: u32 = 2_208_988_800;

/// Seconds since 1900, wrapping in 2036 (RFC 6733 4.3.1). Read as a time from 1970 to 2106.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Time(u32);

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let unix = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self((unix.as_secs() as u32).wrapping_add(SECONDS_1900_TO_1970))
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        UNIX_EPOCH + Duration::from_secs(time.0.wrapping_sub(SECONDS_1900_TO_1970).into())
    }
}

impl Value for Time {
    fn decode(avp: &Avp) -> Result<Self, Fault> {
        u32::decode(avp).map(Self)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
    }
}
