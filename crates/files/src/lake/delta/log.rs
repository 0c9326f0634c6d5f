//! Finds the files of a table's log that make up one version, and replays them.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use futures::FutureExt;
use hothouse_core::{Result, bail};
use hothouse_planner::QueryContext;
use hothouse_storage::{ListedFile, Object, guard_parquet};
use itertools::Itertools;

use super::actions::{Action, FileAction, from_json, from_parquet};
use crate::input::run_blocking;
use crate::lake::folder::{Folder, cached};
use crate::lake::snapshot::all;

pub type Actions = Arc<Vec<Action>>;

/// The newest whole checkpoint up to the version that the settings ask for, and the commits after it.
pub async fn log_segment(context: &QueryContext, folder: &Folder) -> Result<Vec<ListedFile>> {
    let wanted = u64::try_from(context.settings.delta_lake_snapshot_version).ok();
    let (mut commits, mut checkpoints) = (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
    for file in folder.list("_delta_log/*").await? {
        let name = file.path.rsplit('/').next().unwrap_or_default().to_owned();
        let words = name.split('.').collect_vec();
        let Some(version) =
            words[0].parse::<u64>().ok().filter(|own| wanted.is_none_or(|wanted| *own <= wanted))
        else {
            continue;
        };
        match words[1..] {
            ["json"] => drop(commits.insert(version, file)),
            ["checkpoint", "parquet"] | ["checkpoint", _, "parquet" | "json"] => {
                drop(checkpoints.insert((version, 1), vec![file]))
            }
            ["checkpoint", _, count, "parquet"] => {
                checkpoints.entry((version, count.parse().unwrap_or(0))).or_default().push(file)
            }
            _ => {}
        }
    }
    let checkpoint = checkpoints.into_iter().rfind(|((_, count), files)| files.len() == *count);
    let (first, mut files) = checkpoint.map_or((0, Vec::new()), |((version, _), files)| (version + 1, files));
    let commits = commits.split_off(&first);
    let end = first + commits.len() as u64;
    match ((first..end).find(|version| !commits.contains_key(version)), wanted) {
        (Some(missing), _) => bail!(DeltaKernelError, "The log of {} lacks version {missing}", folder.name()),
        (None, Some(wanted)) if end != wanted + 1 => {
            bail!(DeltaKernelError, "{} has no version {wanted}", folder.name())
        }
        _ if end == 0 => {
            bail!(DeltaKernelError, "{} is no Delta Lake table: it has no _delta_log", folder.name())
        }
        _ => files.extend(commits.into_values()),
    }
    Ok(files)
}

/// The actions of each file of a segment, oldest first. A checkpoint's sidecars come right after it.
pub async fn read(context: &QueryContext, folder: &Folder, segment: &[ListedFile]) -> Result<Vec<Actions>> {
    let mut files = Vec::new();
    for own in
        all(segment.iter().map(|file| actions(context, file.object.clone()).boxed()).collect_vec()).await?
    {
        let sidecar = |sidecar: &FileAction| {
            let path = format!(
                "_delta_log/_sidecars/{}",
                decoded(sidecar.path.rsplit('/').next().unwrap_or_default())
            );
            Ok(actions(context, folder.file(&path, sidecar.size.unwrap_or(0), "")?.object).boxed())
        };
        let sidecars = own
            .iter()
            .filter_map(|action| action.sidecar.as_ref())
            .map(sidecar)
            .collect::<Result<Vec<_>>>()?;
        files.push(own.clone());
        files.extend(all(sidecars).await?);
    }
    Ok(files)
}

async fn actions(context: &QueryContext, object: Object) -> Result<Actions> {
    let parse = async {
        let (bytes, own) = (object.read(0..object.size()).await?, object.clone());
        let actions = run_blocking(move || match own.path().extension() {
            Some("json") => from_json(&bytes).map_err(|error| error.context(format_args!("in {own}"))),
            _ => guard_parquet(&own, || from_parquet(bytes)),
        });
        let actions = actions.await?;
        let texts = actions
            .iter()
            .filter_map(|own| own.add.as_ref())
            .map(|add| add.path.len() + add.stats.as_ref().map_or(0, String::len));
        let bytes = size_of_val(&actions[..]) + 2 * texts.sum::<usize>();
        Ok((actions, bytes))
    };
    cached(context, "actions", &[&object], parse).await
}

pub fn decoded(path: &str) -> String {
    percent_encoding::percent_decode_str(path).decode_utf8_lossy().into_owned()
}

/// The files that were added and not removed since, oldest first.
pub fn live_files(log: &[Actions]) -> Vec<&FileAction> {
    let (mut seen, mut files) = (HashSet::new(), Vec::new());
    for actions in log.iter().rev() {
        let added = actions.iter().rev().filter_map(|action| action.add.as_ref());
        files.extend(added.filter(|add| seen.insert((decoded(&add.path), &add.deletion_vector))));
        seen.extend(
            actions
                .iter()
                .flat_map(|action| &action.remove)
                .map(|own| (decoded(&own.path), &own.deletion_vector)),
        );
    }
    files.reverse();
    files
}
