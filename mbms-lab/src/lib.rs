//! Private networks, voice traffic and the demo.
