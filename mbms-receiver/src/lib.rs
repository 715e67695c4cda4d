//! What an eNB and a client do with a broadcast bearer.
