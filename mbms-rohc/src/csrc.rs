//! CSRC lists and their compression (RFC 3095 5.8, RFC 5225 6.6.13).

use alloc::{boxed::Box, collections::VecDeque};

use crate::{
    DecompressError, Version,
    octets::{Reader, Result, Writer, flag, has, require},
};

type Item = [u8; 4];

const MAX_ITEMS: usize = 15;

/// How many generations of a list stay available as references.
const GENERATIONS: usize = 16;

/// The bit of a list's first octet that selects 8-bit XI fields, in both families.
const WIDE: u8 = 0x10;

#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct Csrc {
    len: u8,
    items: [Item; MAX_ITEMS],
}

impl Csrc {
    /// Takes the list of an RTP header.
    pub(crate) fn set(&mut self, octets: &[u8]) {
        self.len = (octets.len() / 4) as u8;
        self.items.as_flattened_mut()[..octets.len()].copy_from_slice(octets);
    }

    pub(crate) fn octets(&self) -> &[u8] {
        self.items().as_flattened()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn items(&self) -> &[Item] {
        &self.items[..self.len.into()]
    }

    fn push(&mut self, item: Item) -> Result<()> {
        let place = self.items.get_mut(usize::from(self.len));
        *place.ok_or(DecompressError::Malformed)? = item;
        self.len += 1;
        Ok(())
    }
}

/// Writes a list with every item present, which needs no reference and which a listener who has
/// just joined can read. Both families have this form.
#[inline(always)]
pub(crate) fn write(csrc: &[u8], out: &mut Writer<'_>) {
    let count = (csrc.len() / 4) as u8;
    let wide = count > 8;
    out.u8(flag(wide, WIDE) | count);
    if wide {
        (0..count).for_each(|index| out.u8(0x80 | index));
    } else {
        for index in (0..count).step_by(2) {
            out.u8((0x08 | index) << 4 | flag(index + 1 < count, 0x08 | (index + 1)));
        }
    }
    if count > 0 {
        out.put(csrc);
    }
}

#[derive(Debug, Clone)]
struct Tables {
    items: [Option<Item>; 128],
    generations: VecDeque<(u8, Csrc)>,
}

/// What a decompressor remembers of earlier lists. It takes no memory until there is an item.
#[derive(Debug, Clone, Default)]
pub(crate) struct ListMemory(Option<Box<Tables>>);

impl ListMemory {
    fn tables(&mut self) -> &mut Tables {
        self.0.get_or_insert_with(|| {
            Box::new(Tables {
                items: [None; 128],
                generations: VecDeque::new(),
            })
        })
    }

    /// RFC 5225 6.6.13.3.
    pub(crate) fn read_v2(&mut self, reader: &mut Reader<'_>) -> Result<Csrc> {
        let first = reader.u8()?;
        require(first & 0xe0 == 0)?;
        self.read_items(Version::V2, has(first, WIDE), None, first & 0x0f, reader)
    }

    /// RFC 3095 5.8.6, in all four encodings.
    #[inline]
    pub(crate) fn read_v1(&mut self, reader: &mut Reader<'_>) -> Result<Csrc> {
        match reader.u8()? {
            0 => Ok(Csrc::default()),
            first => self.read_v1_from(first, reader),
        }
    }

    #[cold]
    fn read_v1_from(&mut self, first: u8, reader: &mut Reader<'_>) -> Result<Csrc> {
        let (inserts, removes, wide) = (has(first, 0x40), has(first, 0x80), has(first, WIDE));
        let generation = has(first, 0x20).then(|| reader.u8()).transpose()?;
        let mut list = if inserts || removes {
            self.generation(reader.u8()?)?
        } else {
            self.read_items(Version::V1, wide, None, first & 0x0f, reader)?
        };
        if removes {
            list = remove(&list, read_mask(reader)?)?;
        }
        if inserts {
            let mask = read_mask(reader)?;
            let (first_xi, count) = ((!wide).then_some(first & 0x0f), mask.count_ones() as u8);
            let added = self.read_items(Version::V1, wide, first_xi, count, reader)?;
            list = insert(&list, mask, &added)?;
        }
        // An empty list is never a reference (RFC 4815 5.7).
        if let Some(id) = generation.filter(|_| list.len > 0) {
            let generations = &mut self.tables().generations;
            generations.retain(|(other, _)| *other != id);
            generations.truncate(GENERATIONS - 1);
            generations.push_front((id, list));
        }
        Ok(list)
    }

    fn generation(&self, id: u8) -> Result<Csrc> {
        let mut known = self.0.iter().flat_map(|tables| &tables.generations);
        let found = known.find(|(other, _)| *other == id);
        found
            .map(|(_, list)| *list)
            .ok_or(DecompressError::ContextDamaged)
    }

    /// Reads `count` XI fields, of which the first may have come already, and their items.
    fn read_items(
        &mut self,
        version: Version,
        wide: bool,
        first_xi: Option<u8>,
        count: u8,
        reader: &mut Reader<'_>,
    ) -> Result<Csrc> {
        let mut fields = [0; MAX_ITEMS];
        let fields = &mut fields[..count.into()];
        let mut nibble = first_xi;
        for field in fields.iter_mut() {
            let widen = |xi: u8| (xi & 0x08) << 4 | xi & 0x07;
            *field = if wide {
                reader.u8()?
            } else if let Some(xi) = nibble.take() {
                widen(xi)
            } else {
                let pair = reader.u8()?;
                nibble = Some(pair & 0x0f);
                widen(pair >> 4)
            };
        }
        if version == Version::V2 {
            require(nibble.unwrap_or(0) == 0 && fields.iter().all(|xi| xi & 0x70 == 0))?;
        }
        let mut list = Csrc::default();
        for &xi in &*fields {
            let entry = &mut self.tables().items[usize::from(xi & 0x7f)];
            if has(xi, 0x80) {
                *entry = Some(reader.array()?);
            }
            list.push(entry.ok_or(DecompressError::ContextDamaged)?)?;
        }
        Ok(list)
    }
}

/// A mask of 7 or 15 bits, with its first position in the top bit. Items beyond a short mask are
/// left alone (RFC 4815 5.3).
fn read_mask(reader: &mut Reader<'_>) -> Result<u16> {
    let first = reader.u8()?;
    Ok(u16::from_be_bytes([first, reader.u8_if(has(first, 0x80))?]) << 1)
}

fn remove(list: &Csrc, mask: u16) -> Result<Csrc> {
    let mut kept = Csrc::default();
    for (position, item) in list.items().iter().enumerate() {
        if mask & (0x8000 >> position) == 0 {
            kept.push(*item)?;
        }
    }
    Ok(kept)
}

fn insert(list: &Csrc, mask: u16, added: &Csrc) -> Result<Csrc> {
    let (mut old, mut new) = (list.items().iter(), added.items().iter());
    let mut merged = Csrc::default();
    for position in 0..list.len + added.len {
        let is_new = u32::from(mask) << position & 0x8000 != 0;
        let source = if is_new { &mut new } else { &mut old };
        merged.push(*source.next().ok_or(DecompressError::Malformed)?)?;
    }
    Ok(merged)
}
