//! Applies a config that has changed: on SYSTEM RELOAD, and when its files are edited.

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use hothouse_core::{Result, bail};

use crate::config::KEYS;
use crate::shared::Shared;
use crate::{Config, executable};

impl Shared {
    /// Reads the config again, and applies its users, and with `all` what else needs no restart. A broken one changes nothing.
    pub fn reload(&self, all: bool) -> Result<()> {
        let mut config = self.config.write();
        let mut new = Config::load(config.file.as_deref())?;
        let config = Arc::make_mut(&mut config);
        if all {
            let executables = executable::load(&new, &self.io_threads)?;
            self.certificates.reload(&new.tls)?;
            *self.executables.write() = executables;
            KEYS.iter().filter(|key| key.is_reloadable()).for_each(|key| key.copy(&new, config));
            self.query_cache.set_limits(config.query_cache);
            self.engine.storage.resize(&config.storage);
            self.set_log_level.get().inspect(|set| set(config.log_level));
            let unapplied = config.changes_for_restart(&new);
            new.warnings.extend(
                unapplied
                    .iter()
                    .map(|key| format!("The config key `{key}` has changed, which needs a restart")),
            );
            (config.warnings, config.sources) = (new.warnings.clone(), new.sources);
        }
        new.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        self.access.set_file(new.users);
        self.drop_results_of_dropped_users();
        Ok(())
    }

    /// Reads one executable function, or all, from the config again. Their pools start over.
    pub fn reload_functions(&self, only: Option<&str>) -> Result<()> {
        let mut new = executable::load(&Config::load(self.config().file.as_deref())?, &self.io_threads)?;
        let mut functions = self.executables.write();
        match only.map(|name| (name, new.remove(name))) {
            None => *functions = new,
            Some((name, Some(function))) => drop(functions.insert(name.to_owned(), function)),
            Some((name, None)) if functions.remove(name).is_some() => {}
            Some((name, None)) => bail!(BadArguments, "The config has no executable function '{name}'"),
        }
        Ok(())
    }
}

/// Each file of the config, the users and the certificates, with its time and size.
fn fingerprint(config: &Config) -> Vec<(PathBuf, Option<(SystemTime, u64)>)> {
    let tls = &config.tls;
    let certificates = [
        &tls.certificate_file,
        &tls.private_key_file,
        &tls.authorities_file,
        &tls.flight_certificate_file,
        &tls.flight_private_key_file,
    ];
    let inside =
        config.sources.iter().flat_map(std::fs::read_dir).flatten().flatten().map(|entry| entry.path());
    let mut paths: Vec<_> =
        config.sources.iter().chain(certificates.into_iter().flatten()).cloned().chain(inside).collect();
    paths.sort();
    paths
        .into_iter()
        .map(|path| (path.clone(), path.metadata().and_then(|own| Ok((own.modified()?, own.len()))).ok()))
        .collect()
}

/// Reloads once a change has lasted for a moment, so that a file is not read half written.
pub fn watch(shared: &Arc<Shared>) -> impl Future<Output = ()> + use<> {
    let (config, shared): (_, Weak<_>) = (shared.config(), Arc::downgrade(shared));
    let (interval, mut known) = (config.reload_interval, fingerprint(&config));
    async move {
        while config.file.is_some() && !interval.is_zero() {
            tokio::time::sleep(interval).await;
            let Some(shared) = shared.upgrade() else { return };
            let seen = fingerprint(&shared.config());
            if seen == known {
                continue;
            }
            tokio::time::sleep(interval / 8).await;
            if fingerprint(&shared.config()) == seen {
                known = seen;
                match shared.reload(true) {
                    Ok(()) => tracing::info!("The config has changed, and was reloaded"),
                    Err(error) => {
                        tracing::error!("The config has changed, but stays as it was: {}", error.message())
                    }
                }
            }
        }
    }
}
