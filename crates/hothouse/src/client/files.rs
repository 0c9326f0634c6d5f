//! The client's own files: `FROM INFILE`, `INTO OUTFILE`, and standard input as a table.

use std::fs::{File, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use hothouse_core::quoting::{quote, quote_string};
use hothouse_core::{Error, Result, bail, err};
use hothouse_formats::Format;
use hothouse_formats::compression::{Codec, Encoder};
use hothouse_sql::{ClientFile, FileReuse};
use hothouse_storage::Glob;
use tempfile::NamedTempFile;

const COMPRESSION_LEVEL: u64 = 3;

fn codec(file: &ClientFile, path: &str) -> Result<Option<Codec>> {
    file.compression
        .as_deref()
        .filter(|name| *name != "auto")
        .map_or_else(|| Codec::from_path(path), Codec::from_name)
}

fn unusable(path: &str, cause: std::io::Error) -> Error {
    err!(CannotOpenFile, "Cannot use the file {path}: {cause}")
}

/// The paths that `FROM INFILE` names, in order. Only the last name of a path may have globs.
pub fn input_paths(file: &ClientFile) -> Result<Vec<String>> {
    let glob = Glob::parse(&file.path)?;
    if glob.is_plain() || Path::new(&file.path).exists() {
        return Ok(vec![file.path.clone()]);
    }
    let folder = glob.folder().0;
    let entries = std::fs::read_dir(Path::new(".").join(folder)).map_err(|cause| unusable(folder, cause))?;
    let mut paths: Vec<_> =
        entries.flatten().map(|entry| format!("{folder}{}", entry.file_name().to_string_lossy())).collect();
    paths.retain(|path| glob.matches(path) && !glob.passes_over(path, 1));
    paths.sort();
    if paths.is_empty() {
        bail!(FileDoesntExist, "No file matches {}", file.path);
    }
    Ok(paths)
}

pub fn open_input(file: &ClientFile, path: &str) -> Result<Box<dyn Read + Send>> {
    let input = Box::new(File::open(path).map_err(|cause| unusable(path, cause))?);
    match codec(file, path)? {
        Some(codec) => codec.decoder(input, 0),
        None => Ok(input),
    }
}

/// Rows that are appended get no second header.
pub fn format_to_add(file: &ClientFile, format: Format) -> Result<Format> {
    let has_rows = std::fs::metadata(&file.path).is_ok_and(|old| old.len() > 0);
    match file.if_exists == Some(FileReuse::Append)
        && has_rows
        && !format.name().starts_with("Pretty")
        && format.name() != "Vertical"
    {
        true => format.continuation().ok_or_else(|| {
            err!(CannotAppendToFile, "A file in the format {} cannot be added to", format.name())
        }),
        false => Ok(format),
    }
}

/// The result waits beside the file, so that a statement that fails leaves the file as it was.
pub struct OutputFile {
    pub file: ClientFile,
    /// Behind any symbolic link.
    path: PathBuf,
    draft: NamedTempFile,
    encoder: Option<Encoder>,
}

impl OutputFile {
    pub fn create(file: &ClientFile) -> Result<Self> {
        let path = std::fs::canonicalize(&file.path).unwrap_or_else(|_| Path::new(".").join(&file.path));
        if file.if_exists.is_none() && path.is_file() {
            bail!(
                FileAlreadyExists,
                "The file {} exists: write APPEND or TRUNCATE after its name",
                file.path
            );
        }
        let mut builder = tempfile::Builder::new();
        builder.permissions(path.metadata().map_or(Permissions::from_mode(0o666), |old| old.permissions()));
        let draft = match path.exists() && !path.is_file() {
            true => NamedTempFile::new(),
            false => builder.tempfile_in(path.parent().unwrap_or(&path)),
        };
        let level = file.level.unwrap_or(COMPRESSION_LEVEL).min(i32::MAX as u64) as i32;
        let encoder = codec(file, &file.path)?.map(|codec| codec.encoder(level)).transpose()?;
        let draft = draft.map_err(|cause| unusable(&file.path, cause.kind().into()))?;
        Ok(Self { file: file.clone(), path, draft, encoder })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let mut encoded = Vec::new();
        self.encoder.as_mut().map(|encoder| encoder.write(bytes, &mut encoded)).transpose()?;
        Ok(self.draft.write_all(if self.encoder.is_some() { &encoded } else { bytes })?)
    }

    pub fn finish(mut self) -> Result<()> {
        let (mut rest, path) = (Vec::new(), &self.path);
        self.encoder.map(|encoder| encoder.finish(&mut rest)).transpose()?;
        self.draft.write_all(&rest)?;
        // A device or a pipe cannot be replaced.
        let is_replaced = self.file.if_exists != Some(FileReuse::Append)
            && std::fs::metadata(path).map_or(true, |own| own.is_file());
        let done = match is_replaced {
            true => self.draft.persist(path).map(drop).map_err(|failure| failure.error),
            false => File::options()
                .append(true)
                .create(true)
                .open(path)
                .and_then(|mut target| std::io::copy(&mut self.draft.reopen()?, &mut target).map(drop)),
        };
        done.map_err(|cause| unusable(&self.file.path, cause))
    }
}

/// A file or standard input, as a view that is made when a statement first misses it.
pub struct InputTable {
    pub name: String,
    pub file: Option<String>,
    /// Where standard input is kept, so that it can be read more than once.
    pub spool: PathBuf,
    pub format: Option<String>,
    pub structure: Option<String>,
}

impl InputTable {
    pub fn is_missed_by(&self, error: &Error) -> bool {
        let name = hothouse_core::quoting::quote_identifier(&self.name);
        error.code() == hothouse_core::ErrorCode::UnknownTable
            && error.message().contains(&format!(".{name} "))
    }

    /// The statements that create and drop the view.
    pub fn statements(self) -> Result<[String; 2]> {
        if self.file.is_none() {
            std::io::copy(&mut std::io::stdin(), &mut File::create(&self.spool)?)?;
        }
        let path = self.file.unwrap_or_else(|| self.spool.to_string_lossy().into_owned());
        let [path, format, structure] =
            [Some(path), self.format, self.structure].map(|own| quote_string(own.unwrap_or("auto".into())));
        let name = quote(self.name.as_bytes(), '`');
        Ok([
            format!("CREATE VIEW {name} AS SELECT * FROM file({path}, {format}, {structure})"),
            format!("DROP VIEW {name}"),
        ])
    }
}
