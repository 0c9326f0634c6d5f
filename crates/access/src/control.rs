//! The current users, roles, profiles and row policies, from both the users file and SQL.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use hothouse_core::{Result, Settings, err};
use parking_lot::{Mutex, RwLock};

use crate::{
    Constraints, Directory, Grants, Id, Principal, Profile, ProfileItem, Role, RowPolicy, SettingRule, User,
};

#[derive(Debug)]
pub struct AccessControl(RwLock<Arc<Snapshot>>);

/// Immutable. If the users file and SQL define the same name, the file wins.
#[derive(Debug)]
pub struct Snapshot {
    pub file: Arc<Directory>,
    pub sql: Arc<Directory>,
    /// Caches each user resolved with their default roles, since nearly every statement needs that.
    resolved: Mutex<HashMap<Id, Arc<Principal>>>,
}

impl AccessControl {
    pub fn new(file: Directory) -> Self {
        Self(RwLock::new(Arc::new(Snapshot::new(Arc::new(file), Arc::default()))))
    }

    pub fn set_file(&self, file: Directory) {
        let mut snapshot = self.0.write();
        *snapshot = Arc::new(Snapshot::new(Arc::new(file), snapshot.sql.clone()));
    }

    /// Combines the users file with the newest entities made by SQL. `newest` is called under the lock, so
    /// that a slow caller cannot install an older version.
    pub fn snapshot(&self, newest: impl Fn() -> Arc<Directory>) -> Arc<Snapshot> {
        let known = self.0.read().clone();
        if Arc::ptr_eq(&newest(), &known.sql) {
            return known;
        }
        let mut snapshot = self.0.write();
        *snapshot = Arc::new(Snapshot::new(snapshot.file.clone(), newest()));
        snapshot.clone()
    }
}

impl Snapshot {
    pub fn new(file: Arc<Directory>, sql: Arc<Directory>) -> Self {
        Self { file, sql, resolved: Mutex::default() }
    }

    /// The user with these roles, or with the default ones. A role that is no longer granted is left out.
    pub fn principal(&self, user: Id, roles: Option<&BTreeSet<Id>>) -> Result<Arc<Principal>> {
        if let (None, Some(principal)) = (roles, self.resolved.lock().get(&user)) {
            return Ok(principal.clone());
        }
        let (name, entity) = self
            .users()
            .find(|(_, entity)| entity.id == user)
            .ok_or_else(|| err!(UnknownUser, "The user of this session has been dropped"))?;
        let principal = Arc::new(self.resolve(name, entity, roles));
        if roles.is_none() {
            self.resolved.lock().insert(user, principal.clone());
        }
        Ok(principal)
    }

    fn resolve(&self, name: &str, user: &User, roles: Option<&BTreeSet<Id>>) -> Principal {
        let is_chosen =
            |id: &Id| roles.map_or_else(|| user.default_roles.contains(id), |roles| roles.contains(id));
        let current_roles: BTreeSet<_> = user.grants.roles.iter().copied().filter(is_chosen).collect();

        let mut grants = Grants { roles: BTreeSet::new(), ..user.grants.clone() };
        let mut items_of_roles = Vec::new();
        let mut waiting: Vec<_> = current_roles.iter().collect();
        while let Some(id) = waiting.pop() {
            let role = self.roles().map(|(_, role)| role).find(|role| role.id == *id);
            if let Some(role) = role.filter(|role| grants.roles.insert(role.id)) {
                grants.rights.add(&role.grants.rights);
                grants.grantable.add(&role.grants.grantable);
                grants.admin_of.extend(&role.grants.admin_of);
                items_of_roles.extend(role.settings.iter().cloned());
                waiting.extend(&role.grants.roles);
            }
        }
        let own_ids: BTreeSet<_> = grants.roles.iter().copied().chain([user.id]).collect();

        // Later items win: the default profile, assigned profiles, roles, then the user's own.
        let assigned =
            self.profiles().map(|(_, profile)| profile).filter(|profile| profile.to.names_any(&own_ids));
        let profiles = self.file.profiles.get("default").into_iter().chain(assigned);
        let mut items: Vec<_> = profiles.map(|profile| ProfileItem::Inherit(profile.id)).collect();
        items.extend(items_of_roles.into_iter().chain(user.settings.iter().cloned()));
        let (mut settings, mut constraints) = (Settings::default(), Constraints::default());
        for rule in self.rules(&items) {
            constraints.add(rule);
            // A stored setting that this version does not know must not lock its user out.
            let _ = rule.value.as_deref().map(|value| settings.set(&rule.name, &value.into()));
        }

        Principal {
            id: user.id,
            name: name.to_owned(),
            current_roles,
            grants,
            settings: Arc::new(settings),
            constraints,
            default_database: user.default_database.clone(),
            row_policies: self
                .row_policies()
                .filter(|policy| policy.to.names_any(&own_ids))
                .cloned()
                .collect(),
        }
    }

    /// The rules of these items and of the profiles that they inherit, in the order in which they apply.
    pub fn rules<'a>(&'a self, items: &'a [ProfileItem]) -> Vec<&'a SettingRule> {
        // Walked from the end, so that a profile which is inherited twice counts where it comes last.
        let (mut rules, mut seen) = (Vec::new(), BTreeSet::new());
        let mut waiting: Vec<_> = items.iter().collect();
        while let Some(item) = waiting.pop() {
            match item {
                ProfileItem::Setting(rule) => rules.push(rule),
                ProfileItem::Inherit(id) if seen.insert(id) => {
                    let profiles = self.profiles().filter(|(_, profile)| profile.id == *id);
                    waiting.extend(profiles.flat_map(|(_, profile)| &profile.settings));
                }
                ProfileItem::Inherit(_) => {}
            }
        }
        rules.reverse();
        rules
    }

    pub fn user(&self, name: &str) -> Option<&User> {
        self.file.users.get(name).or_else(|| self.sql.users.get(name))
    }

    pub fn role(&self, name: &str) -> Option<&Role> {
        self.file.roles.get(name).or_else(|| self.sql.roles.get(name))
    }

    pub fn profile(&self, name: &str) -> Option<&Profile> {
        self.file.profiles.get(name).or_else(|| self.sql.profiles.get(name))
    }

    pub fn users(&self) -> impl Iterator<Item = (&String, &User)> {
        self.file.users.iter().chain(&self.sql.users)
    }

    pub fn roles(&self) -> impl Iterator<Item = (&String, &Role)> {
        self.file.roles.iter().chain(&self.sql.roles)
    }

    pub fn profiles(&self) -> impl Iterator<Item = (&String, &Profile)> {
        self.file.profiles.iter().chain(&self.sql.profiles)
    }

    pub fn row_policies(&self) -> impl Iterator<Item = &RowPolicy> {
        self.file.row_policies.iter().chain(&self.sql.row_policies)
    }

    /// The names of those users, roles and profiles that still exist, sorted.
    pub fn names<'a>(&self, ids: impl IntoIterator<Item = &'a Id>) -> Vec<&str> {
        let ids: BTreeSet<_> = ids.into_iter().collect();
        let users = self.users().map(|(name, user)| (name, user.id));
        let roles = self.roles().map(|(name, role)| (name, role.id));
        let profiles = self.profiles().map(|(name, profile)| (name, profile.id));
        let named = users.chain(roles).chain(profiles).filter(|(_, id)| ids.contains(id));
        let mut names: Vec<_> = named.map(|(name, _)| name.as_str()).collect();
        names.sort_unstable();
        names
    }
}
