//! Where a backup lies: `S3(...)`, `AzureBlobStorage(...)`, `Disk(disk, path)` or `File(path)`. A name that ends in `.zip`
//! is one archive, which is packed and unpacked on local disk.

use std::fs::File;
use std::path::{Component, Path, PathBuf};

use hothouse_core::{Error, Result, Value, bail, err};
use hothouse_files::input::run_blocking;
use hothouse_files::{FileSpec, Location};
use hothouse_planner::{QueryContext, table_function_arguments};
use hothouse_sql::TableFunctionCall;
use hothouse_storage::Folder;
use tempfile::TempDir;

use super::manifest::{MANIFEST, Manifest};

const ARCHIVE: &str = "backup.zip";

pub struct Place {
    /// Without secrets.
    pub shown: String,
    /// Holds the manifest and the data.
    pub files: Folder,
    archive: Option<Archive>,
}

struct Archive {
    folder: Folder,
    name: String,
    /// Has the archive, and in `files` what it holds.
    scratch: TempDir,
}

impl Place {
    pub async fn open(context: &QueryContext, call: &TableFunctionCall) -> Result<Self> {
        let (root, path) = locate(context, call).await?;
        let (shown, path) = (call.masked().to_string(), path.trim_matches('/'));
        if [".tar", ".tgz", ".tzst", ".zipx", ".7z"]
            .iter()
            .any(|end| path.ends_with(end) || path.contains(".tar."))
        {
            return Err(Error::unsupported("A backup in an archive other than .zip"));
        } else if !path.ends_with(".zip") {
            return Ok(Self { shown, files: root.join(path)?, archive: None });
        }
        std::fs::create_dir_all(context.engine.storage.tmp_path())?;
        let scratch = tempfile::tempdir_in(context.engine.storage.tmp_path())?;
        let files = Folder::local(&scratch.path().join("files"), &context.events)?;
        Ok(Self { shown, files, archive: Some(Archive { folder: root, name: path.into(), scratch }) })
    }

    pub async fn check_unused(&self) -> Result<()> {
        let (folder, name) =
            self.archive.as_ref().map_or((&self.files, MANIFEST), |own| (&own.folder, &own.name));
        match folder.size(name).await? {
            Some(_) => bail!(BackupAlreadyExists, "There is a backup in {} already", self.shown),
            None => Ok(()),
        }
    }

    pub async fn manifest(&self, context: &QueryContext) -> Result<Manifest> {
        let missing = || err!(BackupNotFound, "There is no backup in {}", self.shown);
        if let Some(Archive { folder, name, scratch }) = &self.archive {
            let size = folder.size(name).await?.ok_or_else(missing)?;
            folder.copy(name, size, &Folder::local(scratch.path(), &context.events)?, ARCHIVE).await?;
            let scratch = scratch.path().to_owned();
            let unpack = move || {
                zip::ZipArchive::new(File::open(scratch.join(ARCHIVE))?)?.extract(scratch.join("files"))
            };
            run_blocking(move || {
                unpack().map_err(|cause| err!(BackupDamaged, "Cannot unpack the backup: {cause}"))
            })
            .await?;
        }
        Manifest::decode(&self.files.read(MANIFEST).await?.ok_or_else(missing)?)
    }

    /// From here on, the backup exists.
    pub async fn finish(&self, context: &QueryContext, manifest: &Manifest) -> Result<()> {
        self.files.create(MANIFEST, manifest.encode()?).await?;
        let Some(Archive { folder, name, scratch }) = &self.archive else { return Ok(()) };
        let root = scratch.path().to_owned();
        let size = run_blocking(move || Ok(pack(&root.join("files"), &root.join(ARCHIVE))?)).await?;
        // A copy would overwrite the archive of a backup that ends at the same time.
        let (source, lock) = (Folder::local(scratch.path(), &context.events)?, format!("{name}.lock"));
        if let Err(error) = folder.create(&lock, Default::default()).await {
            folder.size(&lock).await?.ok_or(error)?;
            bail!(BackupAlreadyExists, "Another backup is writing {}; if none is, delete {lock}", self.shown);
        }
        let published = async {
            self.check_unused().await?;
            source.copy(ARCHIVE, size, folder, name).await
        };
        published.await.and(folder.delete(&lock).await)
    }
}

/// Parquet is compressed already, so the files are only stored. Returns the archive's size.
fn pack(root: &Path, archive: &Path) -> std::io::Result<u64> {
    let (mut writer, mut waiting) = (zip::ZipWriter::new(File::create(archive)?), vec![root.to_owned()]);
    while let Some(path) = waiting.pop() {
        if path.is_dir() {
            std::fs::read_dir(&path)?.try_for_each(|entry| entry.map(|entry| waiting.push(entry.path())))?;
        } else {
            let options = zip::write::SimpleFileOptions::default().large_file(true);
            writer.start_file(path.strip_prefix(root).unwrap_or(&path).to_string_lossy(), options)?;
            std::io::copy(&mut File::open(&path)?, &mut writer)?;
            std::fs::remove_file(&path)?;
        }
    }
    Ok(writer.finish()?.metadata()?.len())
}

/// A folder that may be used, and the path in it.
async fn locate(context: &QueryContext, call: &TableFunctionCall) -> Result<(Folder, String)> {
    let (storage, config) = (&context.engine.storage, context.engine.storage.config());
    if ["S3", "AzureBlobStorage"].contains(&call.name.as_str()) {
        let Location::Remote(remote) = FileSpec::from_call(context, call).await?.location else {
            bail!(LogicalError, "A bucket is local")
        };
        return storage
            .bucket(remote, &context.settings, &context.events)
            .map(|(bucket, key)| (bucket.folder(), key));
    } else if !["Disk", "File"].contains(&call.name.as_str()) {
        bail!(
            BackupEngineNotFound,
            "A backup goes to S3, AzureBlobStorage, Disk or File, not to {}",
            call.name
        );
    }
    let values = table_function_arguments(context, &call.arguments).await?;
    let is_plain = |path: &Path| {
        path.components().all(|own| matches!(own, Component::Normal(_))) && path != Path::new("")
    };
    match (call.name.as_str(), &values.iter().map(Value::as_str).collect::<Vec<_>>()[..]) {
        ("Disk", &[Some(disk), Some(path)]) => {
            let first = path.split('/').next().unwrap_or_default();
            if !config.backup_disks.iter().any(|allowed| allowed == disk) {
                bail!(
                    InvalidConfigParameter,
                    "The config's `backups.allowed_disk` does not list the disk {disk}"
                );
            } else if !is_plain(Path::new(path)) || ["tables", "catalog", "access"].contains(&first) {
                bail!(BadArguments, "The path {path} leads out of the disk, or into the server's own data");
            }
            Ok((storage.disk(disk)?.folder(&context.events), path.into()))
        }
        ("File", &[Some(path)]) => {
            let roots = config.backup_paths.iter().map(|own| std::path::absolute(config.path.join(own)));
            let roots: Vec<PathBuf> = roots.collect::<std::io::Result<_>>()?;
            let full = roots.first().map(|first| first.join(path)).unwrap_or_default();
            match roots
                .iter()
                .find_map(|root| Some((root, full.strip_prefix(root).ok().filter(|own| is_plain(own))?)))
            {
                Some((root, inside)) => {
                    Ok((Folder::local(root, &context.events)?, inside.to_string_lossy().into_owned()))
                }
                None => bail!(
                    BadArguments,
                    "The path {path} is not inside a `backups.allowed_path` of the config"
                ),
            }
        }
        _ => bail!(NumberOfArgumentsDoesntMatch, "A backup goes to Disk('disk', 'path') or to File('path')"),
    }
}
