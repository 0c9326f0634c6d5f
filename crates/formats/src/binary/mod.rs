//! Single values in RowBinary, and the types whose columns are made of such values.
//!
//! A value of a `Dynamic` is the code of its type and then the value, and one of a `Variant` has the member's
//! number for a code. The paths of a JSON document that have no declared type are one string of [`paths`].

mod alternatives;
mod document;
mod parse;
pub mod paths;
mod print;
mod read;
mod scalar_bytes;
mod type_codes;
mod write;

pub use alternatives::{Alternative, combine, infer_dynamic, pack, split};
pub(crate) use read::copy_dynamic;
pub use scalar_bytes::ScalarBytes;
pub(crate) use scalar_bytes::swap_uuid_halves;
pub use type_codes::type_of;
pub(crate) use write::BinaryColumn;

/// Of types in types, and of JSON's objects and arrays in each other.
pub(crate) const MAX_DEPTH: usize = 60;

/// What a `Variant` has for NULL, in place of a member's number.
pub(crate) const NO_MEMBER: u8 = 255;

pub(crate) fn check_depth(depth: usize) -> hothouse_core::Result<()> {
    if depth > MAX_DEPTH {
        hothouse_core::bail!(TooDeepRecursion, "A value is nested more than {MAX_DEPTH} levels deep");
    }
    Ok(())
}
