//! Arrays. A map is stored as an array of pairs, so many of these kernels serve maps too.

pub(super) mod access;
pub(super) mod build;
pub(super) mod higher_order;
pub(crate) mod qbit;
pub(super) mod reduce;
pub(super) mod reshape;
pub(super) mod scores;
pub(crate) mod search;
pub(super) mod sets;
pub(super) mod vectors;
