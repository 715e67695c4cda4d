//! Where a bearer is broadcast (TS 29.061 17.7.6, 20.5a.12).

use std::fmt;
use std::str::FromStr;

use crate::codec::{Avp, Fault, Value};
use crate::{InvalidText, Plmn};

/// MBMS-Service-Area: 1 to 256 service area codes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ServiceArea(Vec<u16>);

impl ServiceArea {
    /// `None` unless there are 1 to 256 codes.
    pub fn new(codes: Vec<u16>) -> Option<Self> {
        (1..=256).contains(&codes.len()).then_some(Self(codes))
    }

    /// The codes.
    pub fn codes(&self) -> &[u16] {
        &self.0
    }
}

impl Value for ServiceArea {
    fn decode(avp: &Avp) -> Result<Self, Fault> {
        let list = avp
            .data()
            .split_first()
            .and_then(|(last, list)| counted(usize::from(*last), list));
        list.map(|codes| Self(codes.iter().copied().map(u16::from_be_bytes).collect()))
            .ok_or_else(|| Fault::invalid_value(avp, "must hold N-1 in one octet, then N codes"))
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.push((self.0.len() - 1) as u8);
        out.extend(self.0.iter().flat_map(|code| code.to_be_bytes()));
    }
}

/// The entries of a list whose count is written as the index of the last.
fn counted<const N: usize>(last: usize, list: &[u8]) -> Option<&[[u8; N]]> {
    (list.len() == (last + 1) * N).then_some(list.as_chunks().0)
}

/// A cell, written as its PLMN and its 28-bit identity in hex: `001-01-000a1b2`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ecgi {
    plmn: Plmn,
    cell: u32,
}

const CELL_MASK: u32 = 0x0fff_ffff;

impl FromStr for Ecgi {
    type Err = InvalidText;

    fn from_str(text: &str) -> Result<Self, InvalidText> {
        let parse = || {
            let (plmn, cell) = text.rsplit_once('-')?;
            let cell = u32::from_str_radix(cell, 16)
                .ok()
                .filter(|cell| *cell <= CELL_MASK)?;
            Some(Self {
                plmn: plmn.parse().ok()?,
                cell,
            })
        };
        parse().ok_or(InvalidText(
            "a cell is MCC-MNC and up to 7 hex digits, such as 001-01-000a1b2",
        ))
    }
}

impl fmt::Display for Ecgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:07x}", self.plmn, self.cell)
    }
}

serde_as_text!(Ecgi);

/// MBMS-Cell-List: 1 to 4,096 cells.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CellList(Vec<Ecgi>);

impl CellList {
    /// `None` unless there are 1 to 4,096 cells.
    pub fn new(cells: Vec<Ecgi>) -> Option<Self> {
        (1..=4096).contains(&cells.len()).then_some(Self(cells))
    }

    /// The cells.
    pub fn cells(&self) -> &[Ecgi] {
        &self.0
    }
}

impl Value for CellList {
    fn decode(avp: &Avp) -> Result<Self, Fault> {
        let cell = |&[a, b, c, cell @ ..]: &[u8; 7]| Ecgi {
            plmn: Plmn([a, b, c]),
            cell: u32::from_be_bytes(cell) & CELL_MASK,
        };
        let parse = || {
            let (last, list) = avp.data().split_first_chunk()?;
            Self::new(
                counted(u16::from_be_bytes(*last).into(), list)?
                    .iter()
                    .map(cell)
                    .collect(),
            )
        };
        let rule = "must hold N-1 in two octets, then N cells, at most 4096";
        parse().ok_or_else(|| Fault::invalid_value(avp, rule))
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(((self.0.len() - 1) as u16).to_be_bytes());
        for ecgi in &self.0 {
            out.extend(ecgi.plmn.0);
            out.extend(ecgi.cell.to_be_bytes());
        }
    }
}
