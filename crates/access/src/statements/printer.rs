//! Entities as the SQL that would make them: SHOW GRANTS and SHOW CREATE.

use std::collections::BTreeMap;

use hothouse_core::Result;
use hothouse_core::quoting::{quote_identifier, quote_string};
use hothouse_sql::{EntityName, RoleSet};

use super::Kind;
use crate::principal::scope_text;
use crate::{
    Grants, IdSet, Principal, Privilege, Privileges, ProfileItem, Rights, RowPolicy, SettingRule, Snapshot,
    User, Writability,
};

/// A user may always see their own definition and roles. Other entities need a SHOW privilege.
pub struct Printer<'a> {
    pub all: &'a Snapshot,
    pub reader: &'a Principal,
    pub current_database: &'a str,
}

impl Printer<'_> {
    pub fn grants(&self, of: Option<&RoleSet>) -> Result<Vec<String>> {
        let current_user = RoleSet { current_user: true, ..RoleSet::default() };
        let chosen = self.all.grantees(of.unwrap_or(&current_user), Some(self.reader.id))?;
        let users = self.all.users().map(|(name, user)| (name, user.id, &user.grants, Privilege::ShowUsers));
        let roles = self.all.roles().map(|(name, role)| (name, role.id, &role.grants, Privilege::ShowRoles));
        let mut lines = Vec::new();
        for (name, id, grants, privilege) in users.chain(roles).filter(|(_, id, ..)| chosen.contains(id)) {
            if id != self.reader.id && !self.reader.grants.roles.contains(&id) {
                self.reader.check(privilege, &[])?;
            }
            lines.extend(self.grant_lines(&quote_identifier(name), grants));
        }
        Ok(lines)
    }

    /// `None` is the reader.
    pub fn create(&self, entity: Option<&EntityName>) -> Result<String> {
        match entity.unwrap_or(&EntityName::User(self.reader.name.clone())) {
            EntityName::User(name) => {
                if *name != self.reader.name {
                    self.reader.check(Privilege::ShowUsers, &[])?;
                }
                let user = self.all.user(name).ok_or_else(|| Kind::User.unknown(name))?;
                Ok(format!("CREATE USER {}{}", quote_identifier(name), self.user_clauses(user)))
            }
            EntityName::Role(name) => {
                self.reader.check(Privilege::ShowRoles, &[])?;
                let role = self.all.role(name).ok_or_else(|| Kind::Role.unknown(name))?;
                Ok(format!(
                    "CREATE ROLE {}{}",
                    quote_identifier(name),
                    self.settings(&role.settings, "PROFILE")
                ))
            }
            EntityName::Profile(name) => {
                self.reader.check(Privilege::ShowSettingsProfiles, &[])?;
                let profile = self.all.profile(name).ok_or_else(|| Kind::Profile.unknown(name))?;
                let (settings, to) = (self.settings(&profile.settings, "INHERIT"), self.to(&profile.to));
                Ok(format!("CREATE SETTINGS PROFILE {}{settings}{to}", quote_identifier(name)))
            }
            EntityName::RowPolicy(name) => {
                let wanted = RowPolicy::blank(name, self.current_database);
                self.reader.check(Privilege::ShowRowPolicies, &wanted.path())?;
                let policy = self.all.row_policies().find(|policy| policy.full_name() == wanted.full_name());
                let policy = policy.ok_or_else(|| Kind::RowPolicy.unknown(&wanted.full_name()))?;
                let mode = if policy.restrictive { " AS restrictive" } else { "" };
                let using = policy
                    .condition
                    .as_deref()
                    .map(crate::shown_expression)
                    .map(|condition| format!(" FOR SELECT USING {condition}"));
                let (using, to) = (using.unwrap_or_default(), self.to(&policy.to));
                Ok(format!("CREATE ROW POLICY {}{mode}{using}{to}", policy.full_name()))
            }
        }
    }

    fn grant_lines(&self, name: &str, grants: &Grants) -> Vec<String> {
        let mut lines = Vec::new();
        for (verb, objects) in changes(&grants.rights, &grants.grantable) {
            lines.push(format!("{verb} {objects} {} {name}", if verb == "GRANT" { "TO" } else { "FROM" }));
        }
        for (verb, objects) in changes(&grants.grantable, &Rights::default()) {
            let revoked = format!("REVOKE {objects} FROM {name}");
            if verb == "GRANT" {
                lines.push(format!("GRANT {objects} TO {name} WITH GRANT OPTION"));
            } else if let Some(index) = lines.iter().position(|line| *line == revoked) {
                lines[index..].rotate_left(1);
            } else {
                lines.push(format!("REVOKE GRANT OPTION FOR {objects} FROM {name}"));
            }
        }
        for (roles, option) in
            [(&(&grants.roles - &grants.admin_of), ""), (&grants.admin_of, " WITH ADMIN OPTION")]
        {
            let roles = self.list(&IdSet { all: false, ids: roles.clone() });
            lines.extend(roles.map(|roles| format!("GRANT {roles} TO {name}{option}")));
        }
        lines
    }

    fn user_clauses(&self, user: &User) -> String {
        let mut text = format!(" IDENTIFIED WITH {}", user.password.kind());
        if !user.networks.is_any() {
            let subnets: Vec<_> = user.networks.subnets().map(quote_string).collect();
            text += &if subnets.is_empty() {
                " HOST NONE".into()
            } else {
                format!(" HOST IP {}", subnets.join(", "))
            };
        }
        if !(user.default_roles.all && user.default_roles.ids.is_empty()) {
            text += &format!(" DEFAULT ROLE {}", self.list(&user.default_roles).as_deref().unwrap_or("NONE"));
        }
        if let Some(database) = &user.default_database {
            text += &format!(" DEFAULT DATABASE {}", quote_identifier(database));
        }
        text + &self.settings(&user.settings, "PROFILE")
    }

    fn settings(&self, items: &[ProfileItem], inherit: &str) -> String {
        let text = |item: &ProfileItem| match item {
            ProfileItem::Inherit(id) => {
                self.all.names([id]).first().map(|name| format!("{inherit} `{name}`"))
            }
            ProfileItem::Setting(rule) => Some(rule_text(rule)),
        };
        let items: Vec<_> = items.iter().filter_map(text).collect();
        if items.is_empty() { String::new() } else { format!(" SETTINGS {}", items.join(", ")) }
    }

    fn to(&self, set: &IdSet) -> String {
        self.list(set).map(|list| format!(" TO {list}")).unwrap_or_default()
    }

    /// `None` if the set is empty.
    fn list(&self, set: &IdSet) -> Option<String> {
        let names: Vec<_> = self.all.names(&set.ids).into_iter().map(quote_identifier).collect();
        match (set.all, names.is_empty()) {
            (false, true) => None,
            (false, false) => Some(names.join(", ")),
            (true, true) => Some("ALL".into()),
            (true, false) => Some(format!("ALL EXCEPT {}", names.join(", "))),
        }
    }
}

impl RowPolicy {
    /// As in `p ON db.t`.
    pub fn full_name(&self) -> String {
        format!("{} ON {}", quote_identifier(&self.name), scope_text(&self.path()))
    }
}

/// The GRANT and REVOKE statements that build `rights`, each as its verb and its `privileges ON scope`.
/// Leaves out the grants that `shown_elsewhere` covers. The columns of a table share a statement.
fn changes(rights: &Rights, shown_elsewhere: &Rights) -> Vec<(&'static str, String)> {
    type Columns = BTreeMap<usize, (Privilege, Vec<String>)>;
    let mut statements: Vec<(&str, String, Columns)> = Vec::new();
    for difference in rights.differences() {
        let path = &difference.path;
        let granted = difference.granted - shown_elsewhere.at(path);
        let parts: [(_, Privileges); 2] = [("GRANT", granted), ("REVOKE", difference.revoked)];
        for (verb, privileges) in parts.into_iter().filter(|(_, privileges)| !privileges.is_empty()) {
            let scope = scope_text(path);
            if !statements.last().is_some_and(|last| last.0 == verb && last.1 == scope) {
                statements.push((verb, scope, Columns::new()));
            }
            let Some((.., listed)) = statements.last_mut() else { continue };
            for privilege in privileges.summary(path.len()) {
                let (_, columns) = listed.entry(privilege as usize).or_insert((privilege, Vec::new()));
                columns.extend(path.get(2).map(|column| quote_identifier(column).into_owned()));
            }
        }
    }
    let item = |(privilege, columns): (Privilege, Vec<String>)| match columns.is_empty() {
        true => privilege.name().to_owned(),
        false => format!("{}({})", privilege.name(), columns.join(", ")),
    };
    let text = |(verb, scope, listed): (_, String, Columns)| {
        (verb, format!("{} ON {scope}", listed.into_values().map(item).collect::<Vec<_>>().join(", ")))
    };
    statements.into_iter().map(text).collect()
}

fn rule_text(rule: &SettingRule) -> String {
    let mut text = rule.name.clone();
    for (keyword, value) in [("=", &rule.value), ("MIN", &rule.min), ("MAX", &rule.max)] {
        if let Some(value) = value {
            let is_plain = value.parse::<f64>().is_ok() || value.parse::<bool>().is_ok();
            text += &format!(" {keyword} {}", if is_plain { value.clone() } else { quote_string(value) });
        }
    }
    text + match rule.writability {
        None => "",
        Some(Writability::Writable) => " WRITABLE",
        Some(Writability::Const) => " CONST",
        Some(Writability::ChangeableInReadonly) => " CHANGEABLE_IN_READONLY",
    }
}
