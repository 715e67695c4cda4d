//! librohc 2.x, loaded at run time from the shared object that `LIBROHC` names.
//!
//! The benchmarks use this file too.

#![allow(unsafe_code)]

use std::{
    env,
    ffi::{c_int, c_uint, c_void},
    marker::PhantomData,
    ptr,
};

use libloading::Library;
use mbms_rohc::{Profile, Version};

type Handle = *mut c_void;
type Random = extern "C" fn(*const c_void, *mut c_void) -> c_int;
type DetectRtp = extern "C" fn(*const u8, *const u8, *const u8, c_uint, *mut c_void) -> bool;

const U_MODE: c_int = 1;

/// `struct rohc_buf`.
#[repr(C)]
struct Buffer {
    seconds: u64,
    nanos: u64,
    data: *mut u8,
    capacity: usize,
    offset: usize,
    len: usize,
}

impl Buffer {
    /// The library only reads these.
    fn input(packet: &[u8], nanos: u64) -> Self {
        Self {
            seconds: nanos / 1_000_000_000,
            nanos: nanos % 1_000_000_000,
            data: packet.as_ptr().cast_mut(),
            capacity: packet.len(),
            offset: 0,
            len: packet.len(),
        }
    }

    fn output(room: &mut [u8]) -> Self {
        Self {
            seconds: 0,
            nanos: 0,
            data: room.as_mut_ptr(),
            capacity: room.len(),
            offset: 0,
            len: 0,
        }
    }

    fn written<'a>(&self, status: c_int, room: &'a [u8]) -> Option<&'a [u8]> {
        (status == 0).then(|| &room[self.offset..][..self.len])
    }
}

pub(crate) struct Librohc {
    comp_new: unsafe extern "C" fn(c_int, usize, Random, *mut c_void) -> Handle,
    comp_enable: unsafe extern "C" fn(Handle, c_int) -> bool,
    comp_detect_rtp: unsafe extern "C" fn(Handle, DetectRtp, *mut c_void) -> bool,
    comp_refreshes: unsafe extern "C" fn(Handle, usize, usize) -> bool,
    compress: unsafe extern "C" fn(Handle, Buffer, *mut Buffer) -> c_int,
    comp_free: unsafe extern "C" fn(Handle),
    decomp_new: unsafe extern "C" fn(c_int, usize, c_int) -> Handle,
    decomp_enable: unsafe extern "C" fn(Handle, c_int) -> bool,
    decompress:
        unsafe extern "C" fn(Handle, Buffer, *mut Buffer, *mut Buffer, *mut Buffer) -> c_int,
    decomp_free: unsafe extern "C" fn(Handle),
    _library: Library,
}

/// `rohc_cid_type_t`: large is 0, small is 1.
fn cid_type(max_cid: u16) -> c_int {
    (max_cid <= 15).into()
}

extern "C" fn not_random(_: *const c_void, _: *mut c_void) -> c_int {
    4
}

extern "C" fn all_is_rtp(
    _: *const u8,
    _: *const u8,
    _: *const u8,
    _: c_uint,
    _: *mut c_void,
) -> bool {
    true
}

impl Librohc {
    /// Nothing if `LIBROHC` is not set.
    pub(crate) fn from_env() -> Result<Option<Self>, libloading::Error> {
        let Some(path) = env::var_os("LIBROHC") else {
            return Ok(None);
        };
        // SAFETY: whoever sets the variable vouches that it names librohc.
        let library = unsafe { Library::new(path) }?;
        macro_rules! function {
            ($name:literal) => {
                // SAFETY: the field's type is the prototype in librohc's headers, and the library
                // stays loaded as long as the field exists.
                *unsafe { library.get($name) }?
            };
        }
        Ok(Some(Self {
            comp_new: function!(b"rohc_comp_new2"),
            comp_enable: function!(b"rohc_comp_enable_profile"),
            comp_detect_rtp: function!(b"rohc_comp_set_rtp_detection_cb"),
            comp_refreshes: function!(b"rohc_comp_set_periodic_refreshes"),
            compress: function!(b"rohc_compress4"),
            comp_free: function!(b"rohc_comp_free"),
            decomp_new: function!(b"rohc_decomp_new2"),
            decomp_enable: function!(b"rohc_decomp_enable_profile"),
            decompress: function!(b"rohc_decompress3"),
            decomp_free: function!(b"rohc_decomp_free"),
            _library: library,
        }))
    }

    /// A U-mode compressor for `profile` and 0x0000, with a full header every so many packets.
    pub(crate) fn compressor(
        &self,
        profile: Profile,
        max_cid: u16,
        refresh: usize,
    ) -> Compressor<'_> {
        // SAFETY: the callback ignores its arguments.
        let handle = unsafe {
            (self.comp_new)(
                cid_type(max_cid),
                max_cid.into(),
                not_random,
                ptr::null_mut(),
            )
        };
        assert!(!handle.is_null(), "librohc made no compressor");
        // SAFETY: the handle is a live compressor, and the callback ignores its arguments.
        let accepted = unsafe {
            (self.comp_enable)(handle, 0)
                && (self.comp_enable)(handle, profile.id().into())
                && (self.comp_detect_rtp)(handle, all_is_rtp, ptr::null_mut())
                && (self.comp_refreshes)(handle, refresh, refresh - 1)
        };
        assert!(accepted, "librohc refused a setting");
        End {
            library: self,
            handle,
            free: self.comp_free,
            role: PhantomData,
        }
    }

    /// A U-mode decompressor for a family of profiles.
    pub(crate) fn decompressor(&self, version: Version, max_cid: u16) -> Decompressor<'_> {
        // SAFETY: it takes plain values.
        let handle = unsafe { (self.decomp_new)(cid_type(max_cid), max_cid.into(), U_MODE) };
        assert!(!handle.is_null(), "librohc made no decompressor");
        for profile in [
            Profile::Uncompressed,
            Profile::rtp(version),
            Profile::udp(version),
        ] {
            // SAFETY: the handle is a live decompressor.
            let accepted = unsafe { (self.decomp_enable)(handle, profile.id().into()) };
            assert!(accepted, "librohc refused profile {profile}");
        }
        End {
            library: self,
            handle,
            free: self.decomp_free,
            role: PhantomData,
        }
    }
}

/// One end of a channel.
pub(crate) struct End<'a, Role> {
    library: &'a Librohc,
    handle: Handle,
    free: unsafe extern "C" fn(Handle),
    role: PhantomData<Role>,
}

pub(crate) enum Compressing {}
pub(crate) enum Decompressing {}
pub(crate) type Compressor<'a> = End<'a, Compressing>;
pub(crate) type Decompressor<'a> = End<'a, Decompressing>;

impl Compressor<'_> {
    pub(crate) fn compress<'a>(
        &mut self,
        packet: &[u8],
        nanos: u64,
        room: &'a mut [u8],
    ) -> Option<&'a [u8]> {
        let (input, mut output) = (Buffer::input(packet, nanos), Buffer::output(room));
        // SAFETY: the handle is a live compressor, and both buffers outlive the call.
        let status = unsafe { (self.library.compress)(self.handle, input, &raw mut output) };
        output.written(status, room)
    }
}

impl Decompressor<'_> {
    pub(crate) fn decompress<'a>(
        &mut self,
        packet: &[u8],
        nanos: u64,
        room: &'a mut [u8],
    ) -> Option<&'a [u8]> {
        let (input, mut output, none) = (
            Buffer::input(packet, nanos),
            Buffer::output(room),
            ptr::null_mut(),
        );
        // SAFETY: the handle is a live decompressor, both buffers outlive the call, and the
        // feedback buffers may be null.
        let status =
            unsafe { (self.library.decompress)(self.handle, input, &raw mut output, none, none) };
        output.written(status, room)
    }
}

impl<Role> Drop for End<'_, Role> {
    fn drop(&mut self) {
        // SAFETY: `free` belongs to the handle, which is not used again.
        unsafe { (self.free)(self.handle) }
    }
}
