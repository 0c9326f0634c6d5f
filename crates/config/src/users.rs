//! The users file: profiles, roles and users.

use hothouse_access::{
    Directory, Editor, Grants, IdSet, Networks, Password, Profile, ProfileItem, Role, RowPolicy, SettingRule,
    User, Writability,
};
use hothouse_core::{ErrorCode, Result, Settings};
use hothouse_sql::{AccessStatement, RoleSet, StatementKind};

use super::section::{Flag, Section};

pub fn read(root: &Section, warnings: &mut Vec<String>) -> Result<Directory> {
    let mut directory = Directory::default();
    let profiles = root.children_of("profiles");
    for section in &profiles {
        let settings = profile_items(section, &profiles, warnings)?;
        let profile =
            Profile { id: Directory::id_in_file("profile", section.name()), settings, to: IdSet::default() };
        directory.profiles.insert(section.name().to_owned(), profile);
    }
    let (roles, users) = (root.children_of("roles"), root.children_of("users"));
    for section in &roles {
        let role = Role {
            id: Directory::id_in_file("role", section.name()),
            grants: Grants::default(),
            settings: vec![],
        };
        directory.roles.insert(section.name().to_owned(), role);
    }
    for section in &users {
        let user = user(section, &profiles)?;
        directory.row_policies.extend(row_policies(section, &user)?);
        directory.users.insert(section.name().to_owned(), user);
    }
    for grantee in roles.iter().chain(&users) {
        for query in grantee.children_of("grants") {
            let statement = query.locate(grant_statement(&query.text()?, grantee.name()))?;
            directory = query.locate(Editor::of_file(directory).apply(&statement))?;
        }
    }
    Ok(directory)
}

fn profile_items(
    profile: &Section,
    profiles: &[Section],
    warnings: &mut Vec<String>,
) -> Result<Vec<ProfileItem>> {
    let mut items = Vec::new();
    let mut rules = Vec::new();
    for child in profile.children() {
        match child.name() {
            "profile" => items.push(inherited(&child, profiles)?),
            "constraints" => {
                for setting in child.children() {
                    rules.push((constraint(&setting)?, setting));
                }
            }
            name => rules.push((
                SettingRule { name: name.into(), value: Some(child.text()?), ..Default::default() },
                child,
            )),
        }
    }
    for (rule, section) in rules {
        match rule.validate() {
            Err(error) if matches!(error.code(), ErrorCode::UnknownSetting | ErrorCode::NotImplemented) => {
                warnings.push(format!("{} is ignored", section.error("this unknown setting").message()));
            }
            outcome => items.push(section.locate(outcome).map(|()| ProfileItem::Setting(rule))?),
        }
    }
    Ok(items)
}

fn constraint(setting: &Section) -> Result<SettingRule> {
    let kinds = [
        ("readonly", Writability::Const),
        ("const", Writability::Const),
        ("changeable_in_readonly", Writability::ChangeableInReadonly),
    ];
    Ok(SettingRule {
        name: setting.name().to_owned(),
        value: None,
        min: setting.value("min")?,
        max: setting.value("max")?,
        writability: kinds.into_iter().find(|(key, _)| setting.get(key).is_some()).map(|(_, kind)| kind),
    })
}

fn inherited(reference: &Section, profiles: &[Section]) -> Result<ProfileItem> {
    let name = reference.text()?;
    if name != "default" && !profiles.iter().any(|profile| profile.name() == name) {
        return Err(reference.error(format_args!("there is no profile `{name}`")));
    }
    Ok(ProfileItem::Inherit(Directory::id_in_file("profile", &name)))
}

fn user(section: &Section, profiles: &[Section]) -> Result<User> {
    let mut user = User::new(Directory::id_in_file("user", section.name()));
    user.password = password(section)?;
    user.default_database = section.value("default_database")?;
    user.settings.extend(section.get("profile").map(|profile| inherited(&profile, profiles)).transpose()?);
    let manages_access = section.value("access_management")?.is_some_and(|Flag(is_on)| is_on);
    if section.get("grants").is_none() {
        user.grants = Grants::of_file_user(manages_access);
    }
    let lists = section.all("networks");
    if !lists.is_empty() {
        user.networks = Networks::NONE;
    }
    for network in lists.iter().flat_map(Section::children) {
        network.locate(user.networks.allow(&network.text()?))?;
    }
    Ok(user)
}

fn password(user: &Section) -> Result<Password> {
    match (user.get("password"), user.get("password_sha256_hex"), user.get("no_password")) {
        (Some(plain), None, None) => Ok(Password::Sha256(Password::digest(plain.text()?.as_bytes(), ""))),
        (None, Some(hash), None) => {
            hash.locate(Password::digest_from_hex(&hash.text()?)).map(Password::Sha256)
        }
        (None, None, Some(_)) => Ok(Password::None),
        _ => {
            Err(user.error("a user needs exactly one of `password`, `password_sha256_hex` and `no_password`"))
        }
    }
}

/// `databases.<database>.<table>.filter`.
fn row_policies(section: &Section, user: &User) -> Result<Vec<RowPolicy>> {
    let mut policies = Vec::new();
    for database in section.children_of("databases") {
        for table in database.children() {
            let filter = table.get("filter").ok_or_else(|| table.error("it needs a `filter`"))?;
            let condition = filter.locate(hothouse_sql::parse_expression(&filter.text()?))?;
            policies.push(RowPolicy {
                id: Directory::id_in_file(
                    "row policy",
                    &format!("{:?}", [section, &database, &table].map(Section::name)),
                ),
                name: section.name().to_owned(),
                database: database.name().to_owned(),
                table: Some(table.name().to_owned()),
                condition: Some(condition.to_string()),
                restrictive: false,
                to: IdSet { all: false, ids: [user.id].into() },
            });
        }
    }
    Ok(policies)
}

/// The file leaves the grantee out of its GRANT and REVOKE statements.
fn grant_statement(text: &str, grantee: &str) -> Result<AccessStatement> {
    let text = text.trim().trim_end_matches(';');
    let upper = text.to_ascii_uppercase();
    let (head, options) = text.split_at(upper.find(" WITH ").unwrap_or(text.len()));
    let preposition = if upper.starts_with("REVOKE") { "FROM" } else { "TO" };
    let complete = format!("{head} {preposition} grantee{options}");
    let kind = hothouse_sql::parse(complete.as_bytes(), &Settings::default())?.statement.kind;
    if let StatementKind::Access(mut statement) = kind
        && let AccessStatement::Grant { to: set, .. } | AccessStatement::Revoke { from: set, .. } =
            &mut *statement
    {
        *set = RoleSet { names: vec![grantee.to_owned()], ..RoleSet::default() };
        return Ok(*statement);
    }
    hothouse_core::bail!(BadArguments, "it must be a GRANT or a REVOKE")
}
