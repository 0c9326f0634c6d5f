//! Who may connect, and what each user may do and see.
//!
//! Start at [`AccessControl`], which holds the users, roles, profiles, row policies and SQL functions of
//! the users file and of SQL, and resolves a user into a [`Principal`].
//!
//! - A principal is a snapshot. The server takes a new one for each statement, so a change applies at once.
//! - Entities refer to each other by ids that are never reused, so a new user of an old name inherits nothing.
//! - A statement makes a changed copy of the [`Directory`], which the server stores. Nothing here does I/O.

mod constraints;
mod control;
mod entities;
mod login;
mod principal;
mod privilege;
mod rights;
mod statements;

pub use constraints::{Constraint, Constraints, SettingRule, Writability};
pub use control::{AccessControl, Snapshot};
pub use entities::{
    Directory, Grants, Id, IdSet, Profile, ProfileItem, Role, RowPolicy, User, shown_expression,
};
pub use login::{Networks, Password};
pub use principal::Principal;
pub use privilege::{Privilege, Privileges};
pub use rights::Rights;
pub use statements::{Editor, Printer};
