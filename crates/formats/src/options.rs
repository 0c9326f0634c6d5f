//! What a reader or a writer needs to know beside the data.

use std::fs::File;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use arrow::array::ArrayRef;
use hothouse_core::settings::DateTimeInputFormat;
use hothouse_core::{DataType, Result, Settings, TimeZone};

/// Evaluates the SQL text of a constant expression to one row. It casts the result to the given type,
/// except that a NULL stays NULL.
pub type Evaluator = Arc<dyn Fn(&[u8], &DataType) -> Result<ArrayRef> + Send + Sync>;

#[derive(Clone)]
pub struct FormatOptions {
    pub settings: Arc<Settings>,
    /// The zone of times whose type names none.
    pub time_zone: TimeZone,
    pub date_time_input: DateTimeInputFormat,
    /// Refuse text that a cast would wrap, clamp or guess at: 256 as a `UInt8`, February 31, 03/04/2024.
    pub strict: bool,
    /// The data is our own, in a part or in memory. It has the stored forms, and was checked when it came in.
    pub is_stored: bool,
    /// The protocol revision that Native output follows; 0 is the plain file format.
    pub native_revision: u64,
    /// Without one, the cells of VALUES must be literals.
    pub evaluator: Option<Evaluator>,
    /// Where data that is too big for memory waits; by default, the system's temporary folder.
    pub temporary_folder: Option<Arc<Path>>,
}

impl FormatOptions {
    /// For reading and writing data. `session_timezone` outranks `default_zone`.
    pub fn new(settings: &Settings, default_zone: TimeZone) -> Self {
        Self {
            date_time_input: settings.date_time_input_format,
            strict: true,
            ..Self::for_casts(Arc::new(settings.clone()), default_zone)
        }
    }

    /// For `toString` and casts from a string.
    pub fn for_casts(settings: Arc<Settings>, default_zone: TimeZone) -> Self {
        Self {
            time_zone: settings.session_timezone.unwrap_or(default_zone),
            date_time_input: settings.cast_string_to_date_time_mode,
            strict: false,
            is_stored: false,
            native_revision: 0,
            evaluator: None,
            temporary_folder: None,
            settings,
        }
    }

    /// For values that are in memory already. No setting applies to them.
    pub fn stored() -> &'static Self {
        static STORED: LazyLock<FormatOptions> = LazyLock::new(|| {
            let mut settings = Settings::default();
            (settings.format_binary_max_string_size, settings.format_binary_max_array_size) = (0, 0);
            FormatOptions { is_stored: true, ..FormatOptions::new(&settings, TimeZone::UTC) }
        });
        &STORED
    }

    /// It has no name, and goes away when it is closed.
    pub fn temporary_file(&self) -> Result<File> {
        let Some(folder) = &self.temporary_folder else { return Ok(tempfile::tempfile()?) };
        std::fs::create_dir_all(folder)?;
        Ok(tempfile::tempfile_in(folder)?)
    }

    pub(crate) fn zone_of(&self, data_type: &DataType) -> TimeZone {
        data_type.time_zone().unwrap_or(self.time_zone)
    }
}

impl Default for FormatOptions {
    fn default() -> Self {
        Self::new(&Settings::default(), TimeZone::UTC)
    }
}
