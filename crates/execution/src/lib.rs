//! The binder, the scan and the other operators.
