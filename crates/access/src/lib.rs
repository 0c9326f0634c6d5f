//! Users, roles, profiles and privileges.
