//! Views and builders for IP, UDP, SYNC and GTP-U.
