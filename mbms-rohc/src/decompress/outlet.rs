//! Puts packets together and reports them, in their order of arrival if that is asked for.

use alloc::{collections::VecDeque, vec::Vec};

use crate::{DecompressError, PacketType, Profile, framing::Frame, header::MAX_LEN};

/// How many buffers are kept for the next packets that must wait.
const SPARE_BUFFERS: usize = 64;

/// An IP packet that the decompressor restored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored<'a> {
    /// The IP packet.
    pub packet: &'a [u8],
    /// The format that it came in.
    pub packet_type: PacketType,
    /// Its context.
    pub cid: u16,
    /// Its profile.
    pub profile: Profile,
    /// The octets of ROHC header that it came with, CID, padding and feedback included.
    pub header_in: usize,
    /// The octets of IP, UDP and RTP header restored; 0 with profile 0x0000.
    pub header_out: usize,
}

/// The caller's callback.
pub(super) trait Report<T>: FnMut(T, Result<Restored<'_>, DecompressError>) {}

impl<T, F: FnMut(T, Result<Restored<'_>, DecompressError>)> Report<T> for F {}

/// A packet whose header has been rebuilt in [`Outlet::header`].
#[derive(Debug, Clone, Copy)]
pub(super) struct Parts<'a> {
    pub(super) packet_type: PacketType,
    pub(super) header_len: usize,
    pub(super) payload: &'a [u8],
}

impl<'a> Parts<'a> {
    pub(super) fn new(packet_type: PacketType, header_len: usize, payload: &'a [u8]) -> Self {
        Self {
            packet_type,
            header_len,
            payload,
        }
    }
}

/// The claim to one packet's report.
#[derive(Debug, Clone)]
pub(super) struct Ticket<T> {
    tag: T,
    number: u64,
}

/// A report that waits for an earlier one. Its packet is in `octets`.
#[derive(Debug, Clone)]
struct Ready<T> {
    tag: T,
    result: Result<Restored<'static>, DecompressError>,
    octets: Vec<u8>,
}

#[derive(Debug, Clone)]
pub(super) struct Outlet<T> {
    assembly: Vec<u8>,
    in_order: bool,
    issued: u64,
    reported: u64,
    /// By number, from the next to be reported.
    queue: VecDeque<Option<Ready<T>>>,
    spare: Vec<Vec<u8>>,
}

impl<T> Outlet<T> {
    pub(super) fn new(in_order: bool) -> Self {
        Self {
            assembly: Vec::new(),
            in_order,
            issued: 0,
            reported: 0,
            queue: VecDeque::new(),
            spare: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn issue(&mut self, tag: T) -> Ticket<T> {
        self.issued += 1;
        Ticket {
            tag,
            number: self.issued - 1,
        }
    }

    #[inline]
    pub(super) fn unreported(&self) -> usize {
        (self.issued - self.reported) as usize
    }

    pub(super) fn copy(&mut self, octets: &[u8]) -> Vec<u8> {
        copy_into_spare(&mut self.spare, octets)
    }

    pub(super) fn recycle(&mut self, buffer: Vec<u8>) {
        if self.spare.len() < SPARE_BUFFERS {
            self.spare.push(buffer);
        }
    }

    /// Where the header of this packet is to be rebuilt, with room for its payload after.
    #[inline]
    pub(super) fn header(&mut self, frame: &Frame<'_>) -> &mut [u8; MAX_LEN] {
        &mut self.room(frame).as_chunks_mut().0[0]
    }

    /// The same, with that room.
    #[inline]
    pub(super) fn room(&mut self, frame: &Frame<'_>) -> &mut [u8] {
        if self.assembly.len() < MAX_LEN + frame.len {
            self.assembly.resize(MAX_LEN + frame.len, 0);
        }
        &mut self.assembly
    }

    /// A Normal packet without its CID, put together as if it were all header.
    pub(super) fn normal(&mut self, frame: &Frame<'_>) -> &[u8] {
        self.header(frame)[0] = frame.first;
        self.assembly[1..=frame.rest.len()].copy_from_slice(frame.rest);
        &self.assembly[..=frame.rest.len()]
    }

    #[inline]
    pub(super) fn deliver(
        &mut self,
        ticket: Ticket<T>,
        frame: &Frame<'_>,
        profile: Profile,
        Parts {
            packet_type,
            header_len,
            payload,
        }: Parts<'_>,
        report: &mut impl Report<T>,
    ) {
        let len = header_len + payload.len();
        self.assembly[header_len..len].copy_from_slice(payload);
        // A Normal packet has no header to restore.
        let header_out = if profile == Profile::Uncompressed {
            0
        } else {
            header_len
        };
        let restored = Restored {
            packet: &[],
            packet_type,
            cid: frame.cid,
            profile,
            header_in: frame.len + header_out - len,
            header_out,
        };
        self.settle(ticket, Ok(restored), len, report);
    }

    pub(super) fn refuse(
        &mut self,
        ticket: Ticket<T>,
        error: DecompressError,
        report: &mut impl Report<T>,
    ) {
        self.settle(ticket, Err(error), 0, report);
    }

    #[inline]
    fn settle(
        &mut self,
        Ticket { tag, number }: Ticket<T>,
        result: Result<Restored<'static>, DecompressError>,
        len: usize,
        report: &mut impl Report<T>,
    ) {
        let packet = &self.assembly[..len];
        if self.in_order && number != self.reported {
            let place = (number - self.reported) as usize;
            self.queue
                .resize_with(self.queue.len().max(place + 1), || None);
            let octets = copy_into_spare(&mut self.spare, packet);
            self.queue[place] = Some(Ready {
                tag,
                result,
                octets,
            });
            return;
        }
        self.reported += 1;
        report(tag, result.map(|restored| Restored { packet, ..restored }));
        if !self.queue.is_empty() {
            self.report_queued(report);
        }
    }

    #[cold]
    fn report_queued(&mut self, report: &mut impl Report<T>) {
        self.queue.pop_front();
        while let Some(Some(ready)) = self.queue.pop_front_if(|next| next.is_some()) {
            self.reported += 1;
            let packet = &ready.octets[..];
            report(
                ready.tag,
                ready.result.map(|restored| Restored { packet, ..restored }),
            );
            self.recycle(ready.octets);
        }
    }
}

fn copy_into_spare(spare: &mut Vec<Vec<u8>>, octets: &[u8]) -> Vec<u8> {
    let mut buffer = spare.pop().unwrap_or_default();
    buffer.clear();
    buffer.extend_from_slice(octets);
    buffer
}
