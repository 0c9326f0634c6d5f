//! Config, sessions, the statement pipeline and the protocols.
