//! Diameter base protocol, with MB2-C and SGmb messages.
