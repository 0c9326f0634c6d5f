//! Statements on users, roles, settings profiles, row policies and grants.

use hothouse_core::Value;

use super::{Expr, IfExists, TablePath};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum AccessStatement {
    User {
        verb: AccessVerb,
        names: Vec<String>,
        clauses: UserClauses,
    },
    Role {
        verb: AccessVerb,
        names: Vec<String>,
        settings: Option<Vec<ProfileElement>>,
    },
    Profile {
        verb: AccessVerb,
        names: Vec<String>,
        settings: Option<Vec<ProfileElement>>,
        to: Option<RoleSet>,
    },
    RowPolicy {
        verb: AccessVerb,
        names: Vec<PolicyName>,
        clauses: PolicyClauses,
    },
    Drop {
        entities: Vec<EntityName>,
        if_exists: bool,
    },
    Grant {
        granted: Granted,
        to: RoleSet,
        with_option: bool,
        replace: bool,
    },
    /// With `option_only`, this is `REVOKE GRANT OPTION FOR` or `REVOKE ADMIN OPTION FOR`.
    Revoke {
        granted: Granted,
        from: RoleSet,
        option_only: bool,
    },
    /// `None` is `SET ROLE DEFAULT`.
    SetRole(Option<RoleSet>),
    SetDefaultRole {
        roles: RoleSet,
        to: RoleSet,
    },
    /// `None` means the current user.
    ShowGrants(Option<RoleSet>),
    /// `None` means the current user.
    ShowCreate(Option<EntityName>),
    ShowList(EntityKind),
    /// `SHOW ROW POLICIES ON scope`.
    ShowPolicies(GrantScope),
    ShowCurrentRoles,
    ShowEnabledRoles,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum AccessVerb {
    Create(IfExists),
    Alter { if_exists: bool, rename_to: Option<String> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum EntityKind {
    User,
    Role,
    Profile,
    RowPolicy,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum EntityName {
    User(String),
    Role(String),
    Profile(String),
    RowPolicy(PolicyName),
}

/// The table is `*` for a policy on a whole database.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PolicyName {
    pub name: String,
    pub table: TablePath,
}

/// A clause that was left out is `None`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct UserClauses {
    pub identified: Option<Identified>,
    /// Empty for `HOST NONE`.
    pub hosts: Option<Vec<Host>>,
    pub default_roles: Option<RoleSet>,
    /// The inner `None` is `DEFAULT DATABASE NONE`.
    pub default_database: Option<Option<String>>,
    pub settings: Option<Vec<ProfileElement>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Identified {
    NoPassword,
    /// `IDENTIFIED [WITH plaintext_password | sha256_password | ...] BY`.
    Password(String),
    /// `IDENTIFIED WITH sha256_hash BY 'hex' [SALT 'salt']`.
    Sha256Hash {
        hash: String,
        salt: Option<String>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Host {
    Any,
    Local,
    /// An address or a subnet.
    Ip(String),
    Name(String),
    Regexp(String),
    Like(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ProfileElement {
    /// `PROFILE name` or `INHERIT name`.
    Inherit(String),
    Setting {
        name: String,
        value: Option<Value>,
        min: Option<Value>,
        max: Option<Value>,
        writability: Option<Writability>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Writability {
    /// `READONLY` or `CONST`.
    Const,
    Writable,
    ChangeableInReadonly,
}

/// A clause that was left out is `None`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct PolicyClauses {
    /// The inner `None` is `USING NONE`.
    pub condition: Option<Option<Expr>>,
    pub restrictive: Option<bool>,
    pub to: Option<RoleSet>,
}

/// Users and roles: `NONE` (the default), `a, CURRENT_USER`, `ALL` or `ALL EXCEPT a, b`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RoleSet {
    /// If set, `names` and `current_user` are the exceptions.
    pub all: bool,
    pub names: Vec<String>,
    pub current_user: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Granted {
    Privileges(Vec<PrivilegeGrant>),
    Roles(Vec<String>),
}

/// `SELECT(a), INSERT ON db.t` is two of these.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PrivilegeGrant {
    /// Its words in upper case, one space apart, such as `SYSTEM DROP QUERY CACHE`. The parser does not
    /// check that it exists.
    pub privilege: String,
    pub columns: Vec<String>,
    pub scope: GrantScope,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum GrantScope {
    /// `*.*`.
    Global,
    /// `db.*`, or `*` for the current database.
    Database(Option<String>),
    Table(TablePath),
}
