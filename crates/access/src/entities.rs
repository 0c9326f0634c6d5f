//! Users, roles, profiles, row policies and SQL functions, in the form in which they are stored.

use std::collections::{BTreeMap, BTreeSet};

use hothouse_core::TableName;
use serde::{Deserialize, Serialize};

use crate::rights::versioned;
use crate::{Networks, Password, Privilege, Rights, SettingRule};

pub type Id = uuid::Uuid;

/// The entities of one origin: the users file, or SQL.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Directory {
    pub users: BTreeMap<String, User>,
    pub roles: BTreeMap<String, Role>,
    pub profiles: BTreeMap<String, Profile>,
    pub row_policies: Vec<RowPolicy>,
    /// The text of each function's lambda.
    pub functions: BTreeMap<String, String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct User {
    pub id: Id,
    pub password: Password,
    pub networks: Networks,
    pub grants: Grants,
    /// Which of the granted roles a session starts with.
    pub default_roles: IdSet,
    pub default_database: Option<String>,
    pub settings: Vec<ProfileItem>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Role {
    pub id: Id,
    pub grants: Grants,
    pub settings: Vec<ProfileItem>,
}

/// What has been granted to a user or a role.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Grants {
    #[serde(with = "versioned")]
    pub rights: Rights,
    /// The part of `rights` that may be passed on.
    #[serde(with = "versioned")]
    pub grantable: Rights,
    pub roles: BTreeSet<Id>,
    /// The part of `roles` that may be passed on.
    pub admin_of: BTreeSet<Id>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub id: Id,
    pub settings: Vec<ProfileItem>,
    /// The users and roles that get this profile without naming it.
    pub to: IdSet,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProfileItem {
    Inherit(Id),
    Setting(SettingRule),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RowPolicy {
    pub id: Id,
    pub name: String,
    pub database: String,
    /// `None` covers every table of the database.
    pub table: Option<String>,
    /// The text of the condition.
    pub condition: Option<String>,
    pub restrictive: bool,
    pub to: IdSet,
}

/// Some users and roles, or all but some.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct IdSet {
    /// If set, `ids` are the exceptions.
    pub all: bool,
    pub ids: BTreeSet<Id>,
}

impl Directory {
    /// The id of an entity of the users file, which must be the same after a restart and on every server.
    pub fn id_in_file(kind: &str, name: &str) -> Id {
        let mut id = [0; 16];
        blake3::Hasher::new_derive_key(kind).update(name.as_bytes()).finalize_xof().fill(&mut id);
        Id::from_bytes(id)
    }

    /// Whether a profile here applies to users or roles that do not name it themselves.
    pub fn assigns_profiles(&self) -> bool {
        self.profiles.values().any(|profile| profile.to.all || !profile.to.ids.is_empty())
    }

    pub fn has(&self, id: Id) -> bool {
        let (users, roles) =
            (self.users.values().map(|user| user.id), self.roles.values().map(|role| role.id));
        let profiles = self.profiles.values().map(|profile| profile.id);
        users
            .chain(roles)
            .chain(profiles)
            .chain(self.row_policies.iter().map(|policy| policy.id))
            .any(|each| each == id)
    }
}

impl User {
    pub fn new(id: Id) -> Self {
        Self {
            id,
            password: Password::None,
            networks: Networks::any(),
            grants: Grants::default(),
            default_roles: IdSet { all: true, ids: BTreeSet::new() },
            default_database: None,
            settings: Vec::new(),
        }
    }
}

impl Grants {
    /// The system tables that show other users' statements to those who may SELECT from them.
    pub const STATEMENT_TABLES: [&str; 4] = ["backups", "processes", "query_cache", "query_log"];

    /// What a user of the users file holds, unless the file lists its grants.
    pub fn of_file_user(access_management: bool) -> Self {
        let mut grants = Self::default();
        grants.rights.grant(Privilege::All.into(), &[]);
        if access_management {
            grants.grantable = grants.rights.clone();
        } else {
            grants.rights.revoke(Privilege::AccessManagement.into(), &[]);
            for table in Self::STATEMENT_TABLES {
                grants.rights.revoke(Privilege::Select.into(), &["system", table]);
            }
        }
        grants
    }
}

/// The text of a stored condition or function, without its secrets.
pub fn shown_expression(text: &str) -> String {
    hothouse_sql::parse_expression(text).map(|expr| expr.masked().to_string()).unwrap_or_default()
}

impl RowPolicy {
    pub fn covers(&self, name: &TableName) -> bool {
        self.database == name.database && self.table.as_ref().is_none_or(|table| *table == name.table)
    }

    /// The database, and the table if there is one.
    pub fn path(&self) -> Vec<&str> {
        std::iter::once(self.database.as_str()).chain(self.table.as_deref()).collect()
    }
}

impl IdSet {
    pub fn contains(&self, id: &Id) -> bool {
        self.ids.contains(id) != self.all
    }

    /// Whether the set includes a user, given the ids of the user and of their roles.
    pub fn names_any(&self, ids: &BTreeSet<Id>) -> bool {
        self.ids.is_disjoint(ids) == self.all
    }
}
