//! Reads the one row of a table with the columns of `samples.py`, and inserts it again.
//!
//! The arguments are the server's URL, the table, and `plain` or `lz4`.

use std::net::{Ipv4Addr, Ipv6Addr};

use clickhouse::{Client, Compression, Row};
use serde::{Deserialize, Serialize};
use serde_repr::{Deserialize_repr, Serialize_repr};

#[derive(Serialize_repr, Deserialize_repr)]
#[repr(i8)]
enum Small {
    A = -1,
}

#[derive(Serialize_repr, Deserialize_repr)]
#[repr(i16)]
enum Wide {
    A = 1000,
}

#[derive(Row, Serialize, Deserialize)]
struct Sample {
    c0: bool,
    c1: u8,
    c2: u16,
    c3: u32,
    c4: u64,
    c5: i8,
    c6: i16,
    c7: i32,
    c8: i64,
    c9: f32,
    c10: f64,
    c11: i32,
    c12: i64,
    c13: i128,
    c14: String,
    c15: u16,
    c16: i32,
    c17: u32,
    c18: i64,
    #[serde(with = "clickhouse::serde::uuid")]
    c19: uuid::Uuid,
    #[serde(with = "clickhouse::serde::ipv4")]
    c20: Ipv4Addr,
    c21: Ipv6Addr,
    c22: Small,
    c23: Wide,
    c24: Option<i32>,
    c25: Option<String>,
    c26: String,
    c27: Option<String>,
    c28: Vec<Vec<Option<u8>>>,
    c29: Vec<String>,
    c30: (u8, String),
    c31: Vec<(String, Vec<u8>)>,
    c32: [u8; 3],
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, url, table, compression] = &Vec::from_iter(std::env::args())[..] else {
        return Err("expected a URL, a table and a compression".into());
    };
    let compression = if compression == "lz4" { Compression::Lz4 } else { Compression::None };
    let client = Client::default().with_url(url).with_compression(compression);

    let row: Sample =
        client.query(&format!("SELECT ?fields FROM {table} WHERE c1 = ?")).bind(255).fetch_one().await?;
    assert_eq!((row.c11, row.c20), (-123_456_789, Ipv4Addr::new(10, 1, 2, 3)));
    let mut insert = client.insert::<Sample>(table).await?;
    insert.write(&row).await?;
    insert.end().await?;

    let error = client.query("SELECT * FROM nowhere").execute().await.err().ok_or("expected an error")?;
    assert!(error.to_string().contains("Code: 60"), "{error}");
    Ok(())
}
