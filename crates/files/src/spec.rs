//! Which files a table function or an engine names, and the listing of them.

use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use hothouse_context::ExecutionContext;
use hothouse_core::{Result, Settings};
use hothouse_planner::QueryContext;
use hothouse_sql::Lake;
use hothouse_storage::{Glob, ListedFile, RemoteConfig, Secret, WebRequest};

const URLS_AT_ONCE: usize = 8;

/// In the path of a partitioned INSERT, stands for the partition.
pub(crate) const PARTITION_ID: &str = "{_partition_id}";

/// The parsed arguments of a table function or an engine. `None` stands for `auto`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileSpec {
    pub location: Location,
    pub format: Option<String>,
    pub structure: Option<String>,
    pub compression: Option<String>,
    /// Whether the files belong to a table, which also owns the `name.1.ext` and so on that its INSERTs may write.
    pub is_table: bool,
    /// If the location is the folder of such a table.
    pub lake: Option<Lake>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    /// Paths or globs under `user_files_path`.
    Local(Vec<String>),
    /// Its endpoint ends in a key or a glob.
    Remote(RemoteConfig),
    /// Braces in the pattern stand for several URLs.
    Url { pattern: Secret, headers: Vec<(String, Secret)> },
}

impl FileSpec {
    pub(crate) async fn list(&self, context: &QueryContext) -> Result<Vec<ListedFile>> {
        let (Location::Remote(remote), true) = (&self.location, self.is_table) else {
            return self.location.list(context).await;
        };
        let ExecutionContext { engine, settings, events, .. } = &context.execution;
        let (bucket, key) = engine.storage.bucket(remote.clone(), settings, events)?;
        if key.contains(PARTITION_ID) || !Glob::parse(&key)?.is_plain() {
            return bucket.find(&key.replace(PARTITION_ID, "*"), settings).await;
        }
        // A table that has had no INSERT is empty.
        let mut lenient = Settings::clone(settings);
        (lenient.s3_ignore_file_doesnt_exist, lenient.s3_throw_on_zero_files_match) = (true, false);
        lenient.s3_skip_empty_files = false;
        let mut files = bucket.find(&key, &lenient).await?;
        while !files.is_empty()
            && let Some(next) = bucket.find(&numbered(&key, files.len()), &lenient).await?.pop()
        {
            files.push(next);
        }
        files.retain(|file| file.object.size() > 0);
        Ok(files)
    }
}

impl Location {
    /// The path or URL whose extension suggests the format.
    pub(crate) fn name(&self) -> &str {
        match self {
            Self::Local(paths) => paths.first().map_or("", String::as_str),
            Self::Remote(remote) => &remote.endpoint,
            Self::Url { pattern, .. } => pattern.0.split(['?', '#']).next().unwrap_or_default(),
        }
    }

    /// One for each of its URLs.
    pub(crate) fn requests(&self, settings: &Settings) -> Result<Vec<WebRequest>> {
        let Self::Url { pattern, headers } = self else { return Ok(Vec::new()) };
        let request = |url: &String| {
            let mut request = WebRequest::get(url)?;
            headers.iter().try_for_each(|(name, value)| request.set(name, &value.0)).map(|()| request)
        };
        Glob::expand(&pattern.0, settings.glob_expansion_max_elements)?.iter().map(request).collect()
    }

    async fn list(&self, context: &QueryContext) -> Result<Vec<ListedFile>> {
        let ExecutionContext { engine, settings, events, .. } = &context.execution;
        match self {
            Self::Url { .. } => {
                let open = |request| engine.storage.web_file(request, settings, events).boxed();
                let files: Vec<_> = self.requests(settings)?.into_iter().map(open).collect();
                stream::iter(files).buffered(URLS_AT_ONCE).boxed().try_collect().await
            }
            Self::Local(patterns) => {
                let (folder, mut files) = (engine.storage.user_files(settings, events)?, Vec::new());
                for pattern in patterns {
                    files.extend(folder.find(pattern, settings).await?);
                }
                Ok(files)
            }
            Self::Remote(remote) => {
                let (bucket, pattern) = engine.storage.bucket(remote.clone(), settings, events)?;
                bucket.find(&pattern, settings).await
            }
        }
    }
}

/// `data.csv.gz` becomes `data.1.csv.gz`.
pub(crate) fn numbered(path: &str, number: usize) -> String {
    let name = path.rfind('/').map_or(0, |slash| slash + 1);
    let (stem, extensions) = path.split_at(path[name..].find('.').map_or(path.len(), |dot| name + dot));
    format!("{stem}.{number}{extensions}")
}
