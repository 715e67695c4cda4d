//! The real `mbms dataplane` process on private networks, driven through its API.

/// Makes a test for each back end of each function that takes a `Backend`.
macro_rules! on_every_backend {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            on_every_backend!(@ $test, af_xdp, AfXdp);
            on_every_backend!(@ $test, io_uring, IoUring);
            on_every_backend!(@ $test, socket, Socket);
        }
    )+};
    (@ $test:ident, $name:ident, $backend:ident) => {
        #[test]
        fn $name() {
            if mbms_lab::require::root() {
                super::$test(mbms_api::Backend::$backend);
            }
        }
    };
}

/// The test bed, for a test that is skipped without root.
macro_rules! bed {
    () => {
        bed!(mbms_lab::Veth::new())
    };
    ($veth:expr) => {
        if mbms_lab::require::root() {
            crate::support::Bed::of(&$veth)
        } else {
            return;
        }
    };
}

mod accounting;
mod api;
mod faults;
mod headers;
mod modes;
mod multicast;
mod next_hops;
mod protection;
mod queues;
mod support;
mod sync;
