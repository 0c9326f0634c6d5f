//! CREATE, ALTER and DROP.

use std::collections::BTreeMap;

use hothouse_core::{Error, Result, Value, bail};
use hothouse_sql::{
    self as sql, AccessVerb, EntityName, Granted, Host, Identified, IfExists, PolicyClauses, PolicyName,
    ProfileElement, RoleSet, SettingChange, UserClauses,
};

use super::{Editor, Kind};
use crate::{
    Grants, Id, IdSet, Networks, Password, Profile, ProfileItem, Role, RowPolicy, SettingRule, User,
    Writability,
};

impl Editor<'_> {
    pub(super) fn define_users(
        &mut self,
        verb: &AccessVerb,
        names: &[String],
        clauses: &UserClauses,
    ) -> Result<()> {
        self.check_verb(Kind::User, verb, &[])?;
        let settings = self.profile_items(clauses.settings.as_deref())?;
        let networks = clauses.hosts.as_deref().map(networks).transpose()?;
        for name in names {
            let users = &mut self.directory.users;
            let Some((name, user)) = open(Kind::User, verb, name, users, &self.fixed.users, User::new)?
            else {
                continue;
            };
            replace(&mut user.password, clauses.identified.as_ref().map(password).transpose()?);
            replace(&mut user.networks, networks.clone());
            replace(&mut user.default_database, clauses.default_database.clone());
            replace(&mut user.settings, settings.clone());
            if let Some(roles) = &clauses.default_roles {
                let user = RoleSet { names: vec![name], ..RoleSet::default() };
                if matches!(verb, AccessVerb::Create(_)) && !roles.all {
                    self.grant(&Granted::Roles(roles.names.clone()), &user, false, false)?;
                }
                self.choose_default_roles(roles, &user)?;
            }
        }
        Ok(())
    }

    pub(super) fn set_default_roles(&mut self, roles: &RoleSet, users: &RoleSet) -> Result<()> {
        let chosen = self.grantees(users)?;
        if chosen.all || chosen.ids.iter().any(|id| Some(*id) != self.author.map(|(author, _)| author.id)) {
            self.check(crate::Privilege::AlterUser, &[])?;
        }
        self.choose_default_roles(roles, users)
    }

    fn choose_default_roles(&mut self, roles: &RoleSet, users: &RoleSet) -> Result<()> {
        let (all, users) = (self.snapshot(), self.changeable(users)?);
        for user in self.directory.users.values_mut().filter(|user| users.contains(&user.id)) {
            user.default_roles = all.roles_of(user.id, roles)?;
        }
        Ok(())
    }

    pub(super) fn define_roles(
        &mut self,
        verb: &AccessVerb,
        names: &[String],
        settings: Option<&[ProfileElement]>,
    ) -> Result<()> {
        self.check_verb(Kind::Role, verb, &[])?;
        let settings = self.profile_items(settings)?;
        let new = |id| Role { id, grants: Grants::default(), settings: Vec::new() };
        for name in names {
            if let Some((_, role)) =
                open(Kind::Role, verb, name, &mut self.directory.roles, &self.fixed.roles, new)?
            {
                replace(&mut role.settings, settings.clone());
            }
        }
        Ok(())
    }

    pub(super) fn define_profiles(
        &mut self,
        verb: &AccessVerb,
        names: &[String],
        settings: Option<&[ProfileElement]>,
        to: Option<&RoleSet>,
    ) -> Result<()> {
        self.check_verb(Kind::Profile, verb, &[])?;
        let (settings, to) = (self.profile_items(settings)?, to.map(|to| self.grantees(to)).transpose()?);
        let new = |id| Profile { id, settings: Vec::new(), to: IdSet::default() };
        for name in names {
            let profiles = &mut self.directory.profiles;
            if let Some((_, profile)) = open(Kind::Profile, verb, name, profiles, &self.fixed.profiles, new)?
            {
                replace(&mut profile.settings, settings.clone());
                replace(&mut profile.to, to.clone());
            }
        }
        Ok(())
    }

    pub(super) fn define_row_policy(
        &mut self,
        verb: &AccessVerb,
        name: &PolicyName,
        clauses: &PolicyClauses,
    ) -> Result<()> {
        let blank = self.blank_policy(name);
        self.check_verb(Kind::RowPolicy, verb, &blank.path())?;
        let to = clauses.to.as_ref().map(|to| self.grantees(to)).transpose()?;
        self.with_policies_of(&blank, |policies, fixed| {
            let new = |id| RowPolicy { id, ..blank.clone() };
            if let Some((name, policy)) = open(Kind::RowPolicy, verb, &name.name, policies, fixed, new)? {
                policy.name = name;
                let condition =
                    clauses.condition.as_ref().map(|condition| condition.as_ref().map(ToString::to_string));
                replace(&mut policy.condition, condition);
                replace(&mut policy.restrictive, clauses.restrictive);
                replace(&mut policy.to, to);
            }
            Ok(())
        })
    }

    pub(super) fn drop_entity(&mut self, entity: &EntityName, if_exists: bool) -> Result<()> {
        let check = |kind: Kind, path: &[&str]| self.check(kind.privileges()[2], path);
        match entity {
            EntityName::User(name) => {
                check(Kind::User, &[])?;
                remove(Kind::User, name, &mut self.directory.users, &self.fixed.users, if_exists)
            }
            EntityName::Role(name) => {
                check(Kind::Role, &[])?;
                remove(Kind::Role, name, &mut self.directory.roles, &self.fixed.roles, if_exists)
            }
            EntityName::Profile(name) => {
                check(Kind::Profile, &[])?;
                remove(Kind::Profile, name, &mut self.directory.profiles, &self.fixed.profiles, if_exists)
            }
            EntityName::RowPolicy(name) => {
                let blank = self.blank_policy(name);
                check(Kind::RowPolicy, &blank.path())?;
                self.with_policies_of(&blank, |own, fixed| {
                    remove(Kind::RowPolicy, &name.name, own, fixed, if_exists)
                })
            }
        }
    }

    fn check_verb(&self, kind: Kind, verb: &AccessVerb, path: &[&str]) -> Result<()> {
        let [create, alter, drop] = kind.privileges();
        match verb {
            AccessVerb::Create(IfExists::Replace) => {
                self.check(create, path).and_then(|()| self.check(drop, path))
            }
            AccessVerb::Create(_) => self.check(create, path),
            AccessVerb::Alter { .. } => self.check(alter, path),
        }
    }

    fn blank_policy(&self, name: &PolicyName) -> RowPolicy {
        RowPolicy::blank(name, self.current_database)
    }

    /// Edits the policies on one table by their names, which are unique only there.
    fn with_policies_of(
        &mut self,
        place: &RowPolicy,
        edit: impl FnOnce(&mut BTreeMap<String, RowPolicy>, &BTreeMap<String, RowPolicy>) -> Result<()>,
    ) -> Result<()> {
        let is_there = |policy: &RowPolicy| policy.path() == place.path();
        let by_name = |policies: &[RowPolicy]| {
            policies
                .iter()
                .filter(|policy| is_there(policy))
                .map(|policy| (policy.name.clone(), policy.clone()))
                .collect()
        };
        let mut policies = by_name(&self.directory.row_policies);
        edit(&mut policies, &by_name(&self.fixed.row_policies))?;
        self.directory.row_policies.retain(|policy| !is_there(policy));
        self.directory.row_policies.extend(policies.into_values());
        Ok(())
    }

    fn profile_items(&self, elements: Option<&[ProfileElement]>) -> Result<Option<Vec<ProfileItem>>> {
        elements
            .map(|elements| elements.iter().map(|element| self.profile_item(element)).collect())
            .transpose()
    }

    fn profile_item(&self, element: &ProfileElement) -> Result<ProfileItem> {
        let text = |value: &Option<Value>| {
            value.as_ref().map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned))
        };
        match element {
            ProfileElement::Inherit(name) => {
                let profile = self.fixed.profiles.get(name).or_else(|| self.directory.profiles.get(name));
                profile
                    .map(|profile| ProfileItem::Inherit(profile.id))
                    .ok_or_else(|| Kind::Profile.unknown(name))
            }
            ProfileElement::Setting { name, value, min, max, writability } => {
                // A user may assign only the values that their own constraints allow.
                if let (Some((author, settings)), Some(_)) = (self.author, value) {
                    author
                        .constraints
                        .apply(settings, &[SettingChange { name: name.clone(), value: value.clone() }])?;
                }
                let writability = writability.map(|writability| match writability {
                    sql::Writability::Const => Writability::Const,
                    sql::Writability::Writable => Writability::Writable,
                    sql::Writability::ChangeableInReadonly => Writability::ChangeableInReadonly,
                });
                let rule = SettingRule {
                    name: name.clone(),
                    value: text(value),
                    min: text(min),
                    max: text(max),
                    writability,
                };
                rule.validate()?;
                Ok(ProfileItem::Setting(rule))
            }
        }
    }
}

impl RowPolicy {
    /// A policy of this name with no condition, assigned to no one.
    pub fn blank(name: &PolicyName, current_database: &str) -> Self {
        let table = name.table.resolve(current_database);
        Self {
            id: Id::nil(),
            name: name.name.clone(),
            database: table.database,
            table: Some(table.table).filter(|table| table != "*"),
            condition: None,
            restrictive: false,
            to: IdSet::default(),
        }
    }
}

/// The entity that a CREATE or ALTER fills in, with its name. `None` if there is nothing to do.
fn open<'a, T>(
    kind: Kind,
    verb: &AccessVerb,
    name: &str,
    entities: &'a mut BTreeMap<String, T>,
    fixed: &BTreeMap<String, T>,
    new: impl Fn(Id) -> T,
) -> Result<Option<(String, &'a mut T)>> {
    let is_taken = |name: &str| entities.contains_key(name) || fixed.contains_key(name);
    let (name, entity) = match verb {
        AccessVerb::Create(IfExists::Keep) if is_taken(name) => return Ok(None),
        _ if fixed.contains_key(name) => return Err(kind.fixed(name)),
        AccessVerb::Create(IfExists::Fail) if is_taken(name) => return Err(kind.taken(name)),
        AccessVerb::Create(_) => (name, new(Id::new_v4())),
        AccessVerb::Alter { rename_to: Some(other), .. } if other != name && is_taken(other) => {
            return Err(kind.taken(other));
        }
        AccessVerb::Alter { if_exists, rename_to } => match entities.remove(name) {
            Some(entity) => (rename_to.as_deref().unwrap_or(name), entity),
            None if *if_exists => return Ok(None),
            None => return Err(kind.unknown(name)),
        },
    };
    if name.is_empty() {
        bail!(BadArguments, "The name of a {} cannot be empty", kind.noun());
    }
    Ok(Some((name.to_owned(), entities.entry(name.to_owned()).insert_entry(entity).into_mut())))
}

fn remove<T>(
    kind: Kind,
    name: &str,
    entities: &mut BTreeMap<String, T>,
    fixed: &BTreeMap<String, T>,
    if_exists: bool,
) -> Result<()> {
    match entities.remove(name) {
        None if fixed.contains_key(name) => Err(kind.fixed(name)),
        None if !if_exists => Err(kind.unknown(name)),
        _ => Ok(()),
    }
}

fn replace<T>(field: &mut T, clause: Option<T>) {
    if let Some(value) = clause {
        *field = value;
    }
}

fn password(identified: &Identified) -> Result<Password> {
    match identified {
        Identified::NoPassword => Ok(Password::None),
        Identified::Password(password) => Password::slow_hash(&Password::digest(password.as_bytes(), ""), ""),
        Identified::Sha256Hash { hash, salt } => {
            Password::slow_hash(&Password::digest_from_hex(hash)?, salt.as_deref().unwrap_or_default())
        }
    }
}

fn networks(hosts: &[Host]) -> Result<Networks> {
    let mut networks = Networks::NONE;
    for host in hosts {
        networks.allow(match host {
            Host::Any => "::/0",
            Host::Like(pattern) if pattern == "%" => "::/0",
            Host::Local => "localhost",
            Host::Ip(subnet) => subnet,
            Host::Name(name) if name == "localhost" => name,
            _ => return Err(Error::unsupported("Matching a client by its host name")),
        })?;
    }
    Ok(networks)
}
