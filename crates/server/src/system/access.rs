//! Users, roles, profiles, row policies and grants.

use hothouse_access::{Grants, Id, IdSet, Snapshot};
use hothouse_core::Value;
use hothouse_planner::QueryContext;

use super::{Rows, SystemTable, row};
use crate::reader::Reader;

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "users",
        columns: "name String, id UUID, storage String, auth_type Array(String), host_ip Array(String), default_database String, \
                  default_roles_all UInt8, default_roles_list Array(String), default_roles_except Array(String)",
        rows: users,
    },
    SystemTable {
        name: "roles",
        columns: "name String, id UUID, storage String",
        rows: |Reader { access, .. }, _| {
            access.roles().map(|(name, role)| identity(access, name, role.id)).collect()
        },
    },
    SystemTable {
        name: "settings_profiles",
        columns: "name String, id UUID, storage String, num_elements UInt64, \
                  apply_to_all UInt8, apply_to_list Array(String), apply_to_except Array(String)",
        rows: profiles,
    },
    SystemTable {
        name: "row_policies",
        columns: "name String, id UUID, storage String, short_name String, database String, table String, \
                  select_filter Nullable(String), is_restrictive UInt8, \
                  apply_to_all UInt8, apply_to_list Array(String), apply_to_except Array(String)",
        rows: row_policies,
    },
    SystemTable {
        name: "grants",
        columns: "user_name Nullable(String), role_name Nullable(String), access_type String, database Nullable(String), \
                  table Nullable(String), column Nullable(String), is_partial_revoke UInt8, grant_option UInt8",
        rows: grants,
    },
    SystemTable {
        name: "role_grants",
        columns: "user_name Nullable(String), role_name Nullable(String), granted_role_name String, with_admin_option UInt8",
        rows: role_grants,
    },
    SystemTable {
        name: "current_roles",
        columns: "role_name String, with_admin_option UInt8, is_default UInt8",
        rows: |reader, _| {
            own_roles(reader)
                .filter(|role| role.2)
                .map(|(name, admin, _, default)| row![name, admin, default])
                .collect()
        },
    },
    SystemTable {
        name: "enabled_roles",
        columns: "role_name String, with_admin_option UInt8, is_current UInt8, is_default UInt8",
        rows: |reader, _| {
            own_roles(reader)
                .map(|(name, admin, current, default)| row![name, admin, current, default])
                .collect()
        },
    },
];

fn identity(access: &Snapshot, name: &str, id: Id) -> Vec<Value> {
    row![name, &id.as_bytes()[..], if access.file.has(id) { "users_xml" } else { "database_disk" }]
}

/// The three columns of a set: whether it is all, its members, and its exceptions.
fn members(access: &Snapshot, set: &IdSet) -> Vec<Value> {
    let (names, none) = (access.names(&set.ids).into_iter().collect::<Value>(), Value::Array(Vec::new()));
    if set.all { row![true, none, names] } else { row![false, names, none] }
}

fn users(Reader { access, .. }: &Reader, _: &QueryContext) -> Rows {
    let rows = access.users().map(|(name, user)| {
        let (kinds, hosts) =
            (Value::from_iter([user.password.kind()]), Value::from_iter(user.networks.subnets()));
        let login = row![kinds, hosts, user.default_database.as_deref().unwrap_or_default()];
        [identity(access, name, user.id), login, members(access, &user.default_roles)].concat()
    });
    rows.collect()
}

fn profiles(Reader { access, .. }: &Reader, _: &QueryContext) -> Rows {
    let rows = access.profiles().map(|(name, profile)| {
        [identity(access, name, profile.id), row![profile.settings.len()], members(access, &profile.to)]
            .concat()
    });
    rows.collect()
}

fn row_policies(Reader { access, .. }: &Reader, _: &QueryContext) -> Rows {
    let rows = access.row_policies().map(|policy| {
        let table = policy.table.as_deref().unwrap_or_default();
        let own = row![
            &*policy.name,
            &*policy.database,
            table,
            policy.condition.as_deref().map(hothouse_access::shown_expression),
            policy.restrictive
        ];
        [identity(access, &policy.full_name(), policy.id), own, members(access, &policy.to)].concat()
    });
    rows.collect()
}

/// The name of each user or role, in the column of its kind.
fn grantees(access: &Snapshot) -> impl Iterator<Item = (Option<&str>, Option<&str>, &Grants)> {
    let users = access.users().map(|(name, user)| (Some(name.as_str()), None, &user.grants));
    users.chain(access.roles().map(|(name, role)| (None, Some(name.as_str()), &role.grants)))
}

fn grants(Reader { access, .. }: &Reader, _: &QueryContext) -> Rows {
    let mut rows = Rows::new();
    for (user, role, grants) in grantees(access) {
        for difference in grants.rights.differences() {
            let (path, grantable) = (&difference.path, grants.grantable.at(&difference.path));
            let [database, table, column] = [0, 1, 2].map(|depth| path.get(depth).copied());
            let granted = difference.granted;
            let groups = [
                (granted - grantable, false, false),
                (granted & grantable, false, true),
                (difference.revoked, true, false),
            ];
            for (privileges, is_revoke, has_option) in groups {
                let names = privileges.summary(path.len()).into_iter().map(|privilege| privilege.name());
                rows.extend(
                    names.map(|name| row![user, role, name, database, table, column, is_revoke, has_option]),
                );
            }
        }
    }
    rows
}

fn role_grants(Reader { access, .. }: &Reader, _: &QueryContext) -> Rows {
    let rows = grantees(access).flat_map(|(user, role, grants)| {
        let granted = access.roles().filter(|(_, each)| grants.roles.contains(&each.id));
        granted.map(move |(name, each)| row![user, role, &**name, grants.admin_of.contains(&each.id)])
    });
    rows.collect()
}

/// Each role in force: its name, and whether it may be passed on, is current, and is a default role.
fn own_roles(Reader { access, principal, .. }: &Reader) -> impl Iterator<Item = (&str, bool, bool, bool)> {
    let user = access.user(&principal.name);
    access.roles().filter(|(_, role)| principal.grants.roles.contains(&role.id)).map(move |(name, role)| {
        let is_default = user.is_some_and(|user| {
            user.grants.roles.contains(&role.id) && user.default_roles.contains(&role.id)
        });
        (
            name.as_str(),
            principal.grants.admin_of.contains(&role.id),
            principal.current_roles.contains(&role.id),
            is_default,
        )
    })
}
