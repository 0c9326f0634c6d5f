//! The table functions and engines that reach outside the server.

/// Where the rows are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    File,
    S3,
    Azure,
    Url,
    Server { is_secure: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lake {
    Iceberg,
    Delta,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutsideSource {
    pub place: Place,
    pub lake: Option<Lake>,
    /// Its first argument names a cluster, and the others are those of the plain function.
    pub takes_cluster: bool,
}

/// A function, the same with a cluster, and the engine; empty where there is none.
const SOURCES: &[([&str; 3], Place, Option<Lake>)] = &[
    (["file", "fileCluster", ""], Place::File, None),
    (["s3", "s3Cluster", "S3"], Place::S3, None),
    (["gcs", "", ""], Place::S3, None),
    (["azureBlobStorage", "azureBlobStorageCluster", "AzureBlobStorage"], Place::Azure, None),
    (["url", "urlCluster", "URL"], Place::Url, None),
    (["remote", "", ""], Place::Server { is_secure: false }, None),
    (["remoteSecure", "", ""], Place::Server { is_secure: true }, None),
    (["iceberg", "icebergCluster", "Iceberg"], Place::S3, Some(Lake::Iceberg)),
    (["icebergS3", "icebergS3Cluster", "IcebergS3"], Place::S3, Some(Lake::Iceberg)),
    (["icebergAzure", "icebergAzureCluster", "IcebergAzure"], Place::Azure, Some(Lake::Iceberg)),
    (["icebergLocal", "icebergLocalCluster", "IcebergLocal"], Place::File, Some(Lake::Iceberg)),
    (["deltaLake", "deltaLakeCluster", "DeltaLake"], Place::S3, Some(Lake::Delta)),
    (["deltaLakeS3", "deltaLakeS3Cluster", "DeltaLakeS3"], Place::S3, Some(Lake::Delta)),
    (["deltaLakeAzure", "deltaLakeAzureCluster", "DeltaLakeAzure"], Place::Azure, Some(Lake::Delta)),
    (["deltaLakeLocal", "deltaLakeLocalCluster", "DeltaLakeLocal"], Place::File, Some(Lake::Delta)),
];

/// The engine of a database whose tables are those of an Iceberg catalog.
pub const DATA_LAKE_CATALOG: &str = "DataLakeCatalog";

impl OutsideSource {
    /// By the name of a function or an engine, in any case.
    pub fn named(name: &str) -> Option<Self> {
        SOURCES.iter().find_map(|&(names, place, lake)| {
            let position = names.iter().position(|own| !own.is_empty() && own.eq_ignore_ascii_case(name))?;
            Some(Self { place, lake, takes_cluster: position == 1 })
        })
    }

    pub fn functions() -> impl Iterator<Item = &'static str> {
        SOURCES.iter().flat_map(|(names, ..)| [names[0], names[1]]).filter(|name| !name.is_empty())
    }

    pub fn engines() -> impl Iterator<Item = &'static str> {
        SOURCES.iter().map(|(names, ..)| names[2]).filter(|name| !name.is_empty())
    }
}
